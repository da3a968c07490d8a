"""What every call goes through: the check of its caller, its status code, and its count."""

import asyncio
import functools
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from contextlib import suppress
from typing import Any, TypeVar, cast

import grpc
from google.protobuf.descriptor import ServiceDescriptor
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

from nearcopy.errors import InputError, NearcopyError
from nearcopy.fleet.protocol.sync_messages import ProtocolError
from nearcopy.fleet.runtime.daemon import running
from nearcopy.fleet.runtime.grpc_channels import REFUSAL
from nearcopy.fleet.security.access import Gate, Identity
from nearcopy_coordinator import errors
from nearcopy_coordinator.changes.commit import Coordinator
from nearcopy_coordinator.changes.leadership import Leadership
from nearcopy_coordinator.rollout.outbox import Outbox

Context = grpc.aio.ServicerContext[Any, Any]
_Method = TypeVar("_Method", bound=Callable[..., Coroutine[Any, Any, Any]])

_MAX_DETAILS = 600  # Details travel in a header, escaped, and stock clients take 8 KiB of those.
_CODES: dict[type[NearcopyError], grpc.StatusCode] = {
    InputError: grpc.StatusCode.INVALID_ARGUMENT,
    ProtocolError: grpc.StatusCode.ABORTED,
    errors.NotFoundError: grpc.StatusCode.NOT_FOUND,
    errors.ConflictError: grpc.StatusCode.ALREADY_EXISTS,
    errors.StateError: grpc.StatusCode.FAILED_PRECONDITION,
    errors.ExhaustedError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.UnavailableError: grpc.StatusCode.UNAVAILABLE,
    errors.UnauthenticatedError: grpc.StatusCode.UNAUTHENTICATED,
    errors.ForbiddenError: grpc.StatusCode.PERMISSION_DENIED,
}


class CallCounts(Collector):
    def __init__(self) -> None:
        self.counts: Counter[tuple[str, str]] = Counter()

    def collect(self) -> Iterator[Metric]:
        family = CounterMetricFamily(
            "nearcopy_calls", "gRPC calls that have ended.", labels=["method", "code"]
        )
        for labels, count in [*self.counts.items()]:  # Calls go on ending while a thread reads this.
            family.add_metric(labels, count)
        yield family


class Service:
    def __init__(self, leadership: Leadership, gate: Gate, calls: CallCounts) -> None:
        self.leadership, self.gate, self.calls = leadership, gate, calls

    @property
    def coordinator(self) -> Coordinator:
        """On a standby this refuses the call."""
        return self.leadership.coordinator

    def caller(self, context: Context, roles: tuple[str, ...]) -> Identity | None:
        """The caller, who must have one of ``roles``. None if the gate is open to all."""
        if self.gate.is_open:
            return None
        dropped = self.gate.dropped
        if dropped and any(map(dropped.issued, context.auth_context().get("x509_pem_cert", ()))):
            raise errors.UnauthenticatedError("the certificate's authority is no longer trusted")
        header = next(
            (value for key, value in context.invocation_metadata() or () if key == "authorization"), ""
        )
        names = context.auth_context().get("x509_common_name", ()) if self.gate.tokens is None else ()
        identity = self.gate.identify(str(header), (name.decode(errors="replace") for name in names))
        if identity is None:
            raise errors.UnauthenticatedError("a valid token is needed; give --token-file or NEARCOPY_TOKEN")
        if identity.role not in roles:
            raise errors.ForbiddenError(f"this needs the role {' or '.join(roles)}, not {identity.role}")
        return identity

    async def while_admitted(self, check: Callable[[], object]) -> None:
        """A loop for a stream: it ends with the error of ``check``, which each renewal repeats."""
        renewed = asyncio.Event()
        with self.gate.on_renewal(renewed.set):
            while True:
                check()
                await renewed.wait()
                renewed.clear()


def add_service(server: grpc.aio.Server, service: Service, descriptor: ServiceDescriptor) -> None:
    """As the generated function does, except that a method may write a message that is serialized already."""

    def serialize(message: Message | bytes) -> bytes:
        return message if isinstance(message, bytes) else message.SerializeToString()

    handlers = {}
    for method in descriptor.methods:
        kinds = ("stream" if many else "unary" for many in (method.client_streaming, method.server_streaming))
        handler_of = getattr(grpc, f"{'_'.join(kinds)}_rpc_method_handler")
        parse = GetMessageClass(method.input_type).FromString
        handlers[method.name] = handler_of(getattr(service, method.name), parse, serialize)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(descriptor.full_name, handlers)])


def rpc(*roles: str) -> Callable[[_Method], _Method]:
    """Make a method a call for ``roles``. gRPC's interceptors would cost more than a lookup does."""

    def decorate(method: _Method) -> _Method:
        @functools.wraps(method)
        async def call(service: Service, request: object, context: Context) -> object:
            outcome = "UNKNOWN"
            try:
                service.caller(context, roles)
                response = await method(service, request, context)
                outcome = "OK"
                return response
            except NearcopyError as error:
                code = next((_CODES[kind] for kind in type(error).__mro__ if kind in _CODES), None)
                outcome = (code := code or grpc.StatusCode.INTERNAL).name
                await context.abort(code, str(error)[:_MAX_DETAILS], (REFUSAL,))
            except asyncio.CancelledError:
                outcome = "CANCELLED"
                raise
            finally:
                service.calls.counts[method.__name__, outcome] += 1

        return cast(_Method, call)

    return decorate


async def begin_stream(context: Context) -> None:
    """Send the headers. If they go with a first write that is cut short, the call never gets its status."""
    with suppress(grpc.aio.BaseError):  # The other side has gone, which the first write finds too.
        await context.send_initial_metadata(())


async def stream_until_ended(outbox: Outbox, *loops: Coroutine[Any, Any, None]) -> None:
    """After ``begin_stream``, run its reader and writer until either stops, or the outbox is ended."""

    async def watched(loop: Coroutine[Any, Any, None]) -> None:
        try:
            await loop
        except NearcopyError as error:
            outbox.end(error)
        except grpc.aio.BaseError:  # The other side has gone.
            pass
        finally:
            outbox.end(None)

    async with running(*map(watched, loops)):
        error = await outbox.ended
    if error:
        raise error
