"""The addresses of SciPy's special functions, which a tape calls in place of an operation."""

import ctypes
import functools

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def address_of(name: str, arity: int) -> int:
    """Return where the version of a function that takes and gives doubles begins."""
    from scipy.special import cython_special  # Slow to import, and seldom needed.

    wanted = f"double ({'double, ' * arity}int ".encode()
    # Cython exports a function of several types once for each, under a numbered name.
    for exported in (name, *(f"__pyx_fuse_{number}{name}" for number in range(4))):
        capsule = cython_special.__pyx_capi__.get(exported)
        if capsule is not None and _name_of(capsule).startswith(wanted):
            return int(_pointer_of(capsule, _name_of(capsule)))
    raise ImportError(f"this SciPy has no scipy.special.cython_special.{name} for doubles")
