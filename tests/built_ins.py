from nestrack.model import builtin_names, builtin_spec

# The others carry their own `targets`, and take scans.
OF_ONE_TARGET = [name for name in builtin_names() if "targets" not in builtin_spec(name)]
