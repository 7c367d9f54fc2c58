"""One shuntd on a host, with its command line and its API."""
import http.client
import json
import os
import select
import signal
import socket
import subprocess
from pathlib import Path
from typing import Any, Mapping, Optional, Sequence, Union

from .network import BUILD, Host, Process, wait_for

Config = Union[Mapping[str, Any], str, bytes]


class ApiError(Exception):
    """The daemon refused a request."""

    def __init__(self, status: int, body: Any) -> None:
        super().__init__(f"{status}: {body}")
        self.status = status
        self.body = body


class Request:
    """An API request that has been sent. Closing it before the answer is the client going away."""

    def __init__(self, socket_path: Path, method: str, path: str, body: Optional[Config]) -> None:
        self._connection = http.client.HTTPConnection("shunt")
        self._connection.sock = self._socket = socket.socket(socket.AF_UNIX)
        try:
            self._socket.settimeout(60)
            self._socket.connect(str(socket_path))
            self._connection.request(method, path, None if body is None else _encode(body))
        except OSError:
            self.close()
            raise

    def is_answered(self) -> bool:
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        return bool(poll.poll(0))

    def answer(self, timeout: float = 60) -> tuple[int, Any]:
        """Waits for the status and the body, which is decoded if it is JSON."""
        self._socket.settimeout(timeout)
        with self._connection.getresponse() as response:
            text = response.read().decode()
        is_json = "json" in response.getheader("Content-Type", "")
        return response.status, json.loads(text) if is_json else text

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> "Request":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Daemon:
    """A shuntd with its own config file, socket, state directory and log.

    A config is a mapping, or the text of a file. `binary` may be changed between starts.
    """

    def __init__(self, host: Host, binary: Path = BUILD / "shuntd", name: str = "shuntd") -> None:
        self.host = host
        self.binary = binary
        self.config_path = host.directory / f"{name}.yaml"
        self.socket_path = host.directory / f"{name}.sock"
        self.state_dir = host.directory / f"{name}.state"
        self.log_path = host.directory / f"{name}.log"
        self.process: Optional[Process] = None

    def write_config(self, config: Config, path: Optional[Path] = None) -> Path:
        """Writes the daemon's config file, or another one, and returns its path."""
        path = path or self.config_path
        path.write_bytes(_encode(config))
        return path

    def command(self) -> list[object]:
        """The daemon's command line: host.run(*command(), check=False) shows a refusal to start."""
        return [self.binary, "--config", self.config_path, "--socket", self.socket_path,
                "--state-dir", self.state_dir]

    def start(self, config: Optional[Config] = None, *, wait: bool = True,
              wrapper: Sequence[object] = (), **options: Any) -> "Daemon":
        """Starts it, through a wrapper such as prlimit if given, and waits until it answers.

        Raises CommandError, with the log, if it exits. Options go to Popen.
        """
        if config is not None:
            self.write_config(config)
        self.process = self.host.spawn(*wrapper, *self.command(), log=self.log_path, **options)
        if wait:
            self.process.wait_until(self._answers, "shuntd to answer")
        return self

    def stop(self, how: int = signal.SIGTERM) -> int:
        """Ends it and returns its exit status."""
        assert self.process, "the daemon was not started"
        process, self.process = self.process, None
        return process.stop(how)

    def kill(self) -> None:
        self.stop(signal.SIGKILL)

    def restart(self, config: Optional[Config] = None) -> None:
        self.stop()
        self.start(config)

    @property
    def pid(self) -> int:
        assert self.process, "the daemon was not started"
        return self.process.pid

    def cpu_seconds(self) -> float:
        """The CPU time that it has used, which does not depend on how busy the machine is."""
        user, system = Path(f"/proc/{self.pid}/stat").read_text().split()[13:15]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def wait_for_work(self, cpu_seconds: float) -> None:
        """Returns once it has done so much more work, and so is in the middle of a long change."""
        goal = self.cpu_seconds() + cpu_seconds
        wait_for(lambda: self.cpu_seconds() >= goal, "shuntd to be at work", 60)

    def log(self) -> str:
        """All that it has logged, over every start."""
        return self.log_path.read_text(errors="replace")

    def cli(self, *arguments: object, **options: Any) -> "subprocess.CompletedProcess[str]":
        """Runs `shunt` on the daemon's host. Raises CommandError on failure, unless check=False."""
        return self.host.run(BUILD / "shunt", "--socket", self.socket_path, *arguments, **options)

    def json(self, *arguments: object) -> Any:
        """The decoded output of `shunt --json`."""
        return json.loads(self.cli("--json", *arguments).stdout)

    def request(self, method: str, path: str, body: Optional[Config] = None) -> tuple[int, Any]:
        """One API request. Returns the status and the body, which is decoded if it is JSON."""
        with self.send(method, path, body) as request:
            return request.answer()

    def send(self, method: str, path: str, body: Optional[Config] = None) -> Request:
        """Like request(), but does not wait for the answer."""
        return Request(self.socket_path, method, path, body)

    def api(self, method: str, path: str, body: Optional[Config] = None) -> Any:
        """Like request(), but returns the body alone and raises ApiError on a refusal."""
        status, answer = self.request(method, path, body)
        if status >= 300:
            raise ApiError(status, answer)
        return answer

    def apply(self, config: Config, *flags: str) -> Any:
        """Makes the running config equal this one. Flags: "force", "dry-run", "stage"."""
        query = "&".join(f"{flag}=1" for flag in flags)
        return self.api("PUT", f"/v1/config?{query}".rstrip("?"), config)

    def add_backend(self, service: str, address: str, **keys: Any) -> Any:
        return self.api("POST", f"/v1/services/{service}/backends", {"address": address, **keys})

    def set_backend(self, service: str, address: str, **keys: Any) -> Any:
        """Changes `weight` or `drain`."""
        return self.api("PATCH", f"/v1/services/{service}/backends/{address}", keys)

    def delete_backend(self, service: str, address: str) -> Any:
        return self.api("DELETE", f"/v1/services/{service}/backends/{address}")

    def status(self) -> Any:
        return self.api("GET", "/v1/status")

    def service(self, name: str) -> Any:
        """One service's part of the status."""
        return {service["name"]: service for service in self.status()["services"]}[name]

    def backends(self, service: str) -> dict[str, Any]:
        """The status of a service's backends, by address."""
        return {backend["address"]: backend for backend in self.service(service)["backends"]}

    def wait_for_state(self, service: str, state: str, *addresses: str) -> None:
        """Waits until these backends, or all that do not drain, are "up" or "down"."""
        def reached() -> bool:
            return all(backend["state"] == state
                       for address, backend in self.backends(service).items()
                       if (address in addresses if addresses else not backend["drain"]))

        wait_for(reached, f"{', '.join(addresses) or 'all'} of {service} to be {state}", 60)

    def _answers(self) -> bool:
        try:
            return self.request("GET", "/v1/status")[0] == 200
        except (FileNotFoundError, ConnectionError):
            return False


def _encode(config: Config) -> bytes:
    if isinstance(config, bytes):
        return config
    if isinstance(config, str):
        return config.encode()
    return json.dumps(config, indent=1, ensure_ascii=False).encode()
