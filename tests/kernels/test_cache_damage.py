"""A kernel's cache may be damaged or unwritable, which only costs a compilation."""

from nestrack.kernels.core import jit


def double(x):
    return 2 * x


def test_a_damaged_file_is_a_miss_and_is_written_anew(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda module: str(tmp_path))
    monkeypatch.setattr(jit, "_sources", lambda module: {module: b""})
    monkeypatch.setattr(jit, "KERNELS", [])

    def hits():
        compiled = jit.kernel(jit.INT)(double)
        assert compiled(3) == 6
        return sum(compiled.stats.cache_hits.values())

    assert (hits(), hits()) == (0, 1)
    for damage in (lambda data: b"", lambda data: data[:-200] + bytes(100) + data[-100:]):
        for path in sorted(tmp_path.glob("*.nb?")):
            path.write_bytes(damage(path.read_bytes()))
            assert (hits(), hits()) == (0, 1)
    for path in sorted(
        tmp_path.glob("*.nb?")
    ):  # A folder in a file's place can't be read or replaced.
        path.unlink()
        path.mkdir()
        assert hits() == 0
