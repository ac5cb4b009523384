"""A lease as the sandbox of a LangChain deep agent. docs/langchain.md explains it."""

import errno
from importlib.util import find_spec

if not find_spec("deepagents"):
    raise ModuleNotFoundError(
        "stovetop.langchain needs deepagents: pip install 'stovetop[langchain]'", name="deepagents"
    )

from deepagents.backends.protocol import ExecuteResponse, FileDownloadResponse, FileUploadResponse
from deepagents.backends.sandbox import BaseSandbox

from . import ConfigError, FileError, Lease

__all__ = ["StovetopSandbox"]

_INVALID = "invalid_path"
_FILE_ERRORS: dict[int | None, str] = {
    errno.ENOENT: "file_not_found",
    errno.EISDIR: "is_directory",
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "permission_denied"),
    **dict.fromkeys((errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP), _INVALID),
}


class StovetopSandbox(BaseSandbox):
    """A `backend` for `create_deep_agent`. The lease stays yours, to use and to release."""

    def __init__(self, lease: Lease) -> None:
        if not isinstance(lease, Lease):
            raise ConfigError(
                f"StovetopSandbox takes a Lease, as from Pool.claim() or connect().claim(), even "
                f"for an asynchronous agent; this is of type {type(lease).__name__}"
            )
        if hasattr(lease, "path"):
            raise ConfigError("a worktree is not a sandbox; claim a sandbox, a container or a pod")
        self._lease = lease

    @property
    def id(self) -> str:
        return self._lease.id

    def execute(self, command: str, *, timeout: int | None = None) -> ExecuteResponse:
        """Run it through `/bin/sh`. `timeout` defaults to the pool's, and 0 lifts it."""
        try:
            # One pipe for both streams keeps them in order.
            limit = "never" if timeout == 0 else timeout
            result = self._lease.exec(f"exec 2>&1; {command}", timeout=limit)
        except ConfigError as error:  # A model's mistake must not end its run.
            return ExecuteResponse(str(error), exit_code=2)
        output = result.stdout + result.stderr
        failure = result.error or ""
        if result.cause == "exit":  # Its first line is the exit code, which deepagents states.
            failure = failure.partition("\n")[2]
        if failure:
            output = "\n".join(filter(None, [output.removesuffix("\n"), failure]))
        return ExecuteResponse(output, result.exit_code, result.truncated)

    def upload_files(self, files: list[tuple[str, bytes]]) -> list[FileUploadResponse]:
        responses = [FileUploadResponse(path) for path, _ in files]
        for response, (path, content) in zip(responses, files, strict=True):
            try:
                self._lease.write_file(_absolute(path), content)
            except (FileError, ConfigError) as error:
                response.error = _named(error)
        return responses

    def download_files(self, paths: list[str]) -> list[FileDownloadResponse]:
        responses = [FileDownloadResponse(path) for path in paths]
        for response in responses:
            try:
                response.content = self._lease.read_file(_absolute(response.path))
            except (FileError, ConfigError) as error:
                response.error = _named(error)
        return responses


def _absolute(path: str) -> str:
    if not path.startswith("/"):
        raise ConfigError("deepagents has absolute paths only")
    return path


def _named(error: FileError | ConfigError) -> str:
    if isinstance(error, ConfigError):
        return _INVALID
    return _FILE_ERRORS.get(error.errno) or error.strerror or str(error)
