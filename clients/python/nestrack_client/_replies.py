"""What the server says: replies to rows, and problems."""

from collections.abc import Iterable, Mapping
from typing import Any

from nestrack_client import errors

_BY_CODE: dict[str, type[errors.NestrackError]] = {
    "invalid": errors.InvalidError,
    "unauthorized": errors.AuthError,
    "forbidden": errors.AuthError,
    "not_found": errors.NotFoundError,
    "conflict": errors.ConflictError,
    "limit": errors.LimitError,
    "unavailable": errors.UnavailableError,
}
# For answers that are not problem documents, such as a proxy's.
_BY_STATUS = {401: "unauthorized", 403: "forbidden", 404: "not_found", 413: "limit", 429: "limit"}
_BY_STATUS |= dict.fromkeys((502, 503, 504), "unavailable")


class Reply(dict[str, Any]):
    """The server's reply to one row: a dict, with its main fields as attributes too.

    If the row was refused, `ok` is False and reading any other attribute raises RowError.
    """

    __slots__ = ()

    @property
    def ok(self) -> bool:
        """Whether this is an estimate and not a refusal."""
        return self.get("type") != "error"

    def raise_if_refused(self) -> "Reply":
        """Return the estimate, or raise RowError."""
        if not self.ok:
            raise errors.RowError(self["detail"], self["code"])
        return self

    @property
    def index(self) -> int:
        """The number of rows that the session has accepted, this one included."""
        return int(self.raise_if_refused()["index"])

    @property
    def key(self) -> str | None:
        """In a fleet, the member that the estimate is of."""
        return self.raise_if_refused().get("key")

    @property
    def t(self) -> float:
        """The time of the estimate, in seconds."""
        return float(self.raise_if_refused()["t"])

    @property
    def mean(self) -> dict[str, float]:
        """Each state's mean."""
        return dict(self.raise_if_refused()["mean"])

    @property
    def std(self) -> dict[str, float]:
        """Each state's standard deviation."""
        return dict(self.raise_if_refused()["std"])

    @property
    def ess(self) -> float:
        """The effective sample size, as a fraction of the cloud."""
        return float(self.raise_if_refused()["ess"])

    @property
    def loglik(self) -> float:
        """The log predictive density of the row's observations."""
        return float(self.raise_if_refused()["loglik"])

    @property
    def status(self) -> str:
        """One of ok, outlier, recovered and lost."""
        return str(self.raise_if_refused()["status"])

    @property
    def filter(self) -> str | None:
        """The kind of filter that produced the estimate, if the server says."""
        return self.raise_if_refused().get("filter")

    @property
    def withdrawn(self) -> list[int]:
        """The indices of earlier rows whose leap in time this row showed to be false."""
        return list(self.raise_if_refused().get("withdrawn", ()))

    @property
    def outputs(self) -> dict[str, dict[str, float]]:
        """The `mean` and `std` of each of the model's outputs."""
        return dict(self.raise_if_refused().get("outputs", {}))

    @property
    def events(self) -> list[dict[str, Any]]:
        """The events of the session's alerts that this row caused."""
        return list(self.raise_if_refused().get("events", ()))

    @property
    def adapted(self) -> dict[str, Any]:
        """The factors on the stated sds that are in force: `process`, and those of `sensors`."""
        return dict(self.raise_if_refused().get("adapted", {}))

    @property
    def label(self) -> str | None:
        """In a fleet, the member's name for people."""
        return self.raise_if_refused().get("label")

    @property
    def tracks(self) -> list[dict[str, Any]]:
        """With `targets`, each track's `id`, `existence`, `mean`, `std` and `detection`."""
        return list(self.raise_if_refused()["tracks"])

    @property
    def count(self) -> float:
        """With `targets`, how many are expected."""
        return float(self.raise_if_refused()["count"])


def to_frame(replies: Iterable[Mapping[str, Any]]) -> Any:
    """Return a pandas DataFrame with a line for each reply.

    Its columns are a fleet's `key`, `t`, each state, each `<state>_std`, `ess`, `loglik`, `status`,
    any outputs with their `_std`, and any `truth_<state>`. The line of a refused row has only a
    status, which is the error's code; so has that of a row that a later reply has `withdrawn`.

    With `targets` there is a line for each track, with its `id`, `existence` and `detection`.
    """
    import pandas

    replies = list(replies)
    withdrawn = {index for reply in replies for index in reply.get("withdrawn", ())}
    replies = [one for reply in replies for one in _by_track(reply, withdrawn)]
    lines = [
        {
            **({"key": reply["key"]} if "key" in reply else {}),
            "t": reply["t"],
            **{key: reply[key] for key in ("id", "existence") if key in reply},
            **reply["mean"],
            **{f"{state}_std": std for state, std in reply["std"].items()},
            **{key: reply[key] for key in ("ess", "loglik", "status") if key in reply},
            **{key: reply[key] for key in ("detection", "class", "count", "label") if key in reply},
            **{
                name + suffix: output[moment]
                for moment, suffix in (("mean", ""), ("std", "_std"))
                for name, output in reply.get("outputs", {}).items()
            },
            **{f"truth_{state}": value for state, value in reply.get("truth", {}).items()},
        }
        if "mean" in reply and reply.get("index") not in withdrawn
        else {"status": reply.get("code", "withdrawn")}
        for reply in replies
    ]
    first = next((line for line in lines if "t" in line), {"t": None, "status": None})
    frame = pandas.DataFrame(lines)
    return frame.reindex(columns=list(dict.fromkeys([*first, *frame.columns])))


def _by_track(reply: Mapping[str, Any], withdrawn: set[int]) -> list[Mapping[str, Any]]:
    if "tracks" not in reply or reply["index"] in withdrawn:
        return [reply]
    return [{**reply, **track, "truth": {}} for track in reply["tracks"]]


def read_problem(problem: object, status: int | None = None) -> errors.NestrackError:
    """Return the error for a problem document, a socket's error message, or any other answer."""
    if not (isinstance(problem, dict) and isinstance(problem.get("code"), str)):
        return read_problem({"code": _BY_STATUS.get(status or 0, "internal")}, status)
    code, detail = problem["code"], str(problem.get("detail", f"HTTP status {status}"))
    if code == "invalid" and "equation" in problem:
        error = errors.ModelError(detail, code, status)
        error.equation = problem["equation"]
        error.position = problem.get("position")
        error.text = problem.get("text")
        return error
    is_refusal = status is not None and 400 <= status < 500 and code not in ("damaged", "internal")
    kind = _BY_CODE.get(code, errors.InvalidError if is_refusal else errors.ServerError)
    return kind(detail, code, status)
