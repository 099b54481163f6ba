"""Living with aiokafka's failures: naming them, outlasting them, and reading past bad batches."""

import asyncio
import time
from collections.abc import Callable, Iterator
from typing import Any

from aiokafka import AIOKafkaClient, ConsumerRecord, errors
from aiokafka.conn import AIOKafkaConnection, CloseReason
from aiokafka.consumer import fetcher

from impostor.bus.interface import BusUnavailable
from impostor.errors import ImpostorError, InputError

_STOP_WAIT_S = 3.0
_METADATA_PAUSE_S = 0.2

_PERMANENT = {
    errors.ClusterAuthorizationFailedError: "Kafka's ACLs do not let this user write",
    errors.InvalidSessionTimeoutError: "the Kafka broker does not allow this session timeout",
    errors.MessageSizeTooLargeError: "a Kafka topic's max.message.bytes is under 1 MiB",
    errors.InconsistentGroupProtocolError: "another kind of client is in this Kafka group",
}

_stopping: set[asyncio.Task[None]] = set()


def explained(error: Exception) -> ImpostorError:
    """`InputError` for what waiting cannot mend, and `BusUnavailable` for the rest."""
    if isinstance(error, errors.TopicAuthorizationFailedError):
        return InputError(f"Kafka's ACLs do not let this user use the topic {error.args[0]}")
    if isinstance(error, errors.GroupAuthorizationFailedError):
        return InputError(f"Kafka's ACLs do not let this user join the group {error.args[0]}")
    if type(error) in _PERMANENT:
        return InputError(_PERMANENT[type(error)])
    return BusUnavailable(f"Kafka does not answer ({type(error).__name__})")


async def abandon(client: Any) -> None:
    """Stop a client. With the broker away that never ends, so leave it to finish by itself."""
    task = asyncio.create_task(client.stop())
    _stopping.add(task)
    task.add_done_callback(_stopped)
    await asyncio.wait([task], timeout=_STOP_WAIT_S)


def _stopped(task: asyncio.Task[None]) -> None:
    _stopping.discard(task)
    if not task.cancelled():
        task.exception()  # nobody is left to act on it


def as_fetched(value: bytes) -> bytes:
    """As a client's `value_deserializer`, this gets it records as they are parsed.

    They have an offset, a timestamp, a key and a value. To copy each into a `ConsumerRecord` would
    take longer than all the rest of reading it.
    """
    return value


class _SkippingRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    """Turns each record of a corrupt or undecompressible batch into one with no value.

    aiokafka raises instead, again at every fetch, and each time loses the good records that the
    same call had taken from other partitions. It has no public way to step over a batch.
    """

    next_fetch_offset: int

    def _unpack_records(self) -> Iterator[ConsumerRecord]:
        if self._value_deserializer is as_fetched:
            self._consumer_record = _second
        try:
            yield from super()._unpack_records()
        except Exception:
            offset = self.next_fetch_offset
            self.next_fetch_offset = offset + 1
            now_ms = int(time.time() * 1000)
            yield ConsumerRecord(*self._tp, offset, now_ms, 0, None, None, None, -1, -1, ())


def _second(_: object, record: Any) -> Any:
    return record


_update_metadata = AIOKafkaClient._metadata_update


async def _update_metadata_or_pause(*arguments: Any) -> bool:
    """While a partition has no leader, aiokafka asks again at once, hundreds of times a second."""
    if not (updated := await _update_metadata(*arguments)):
        await asyncio.sleep(_METADATA_PAUSE_S)
    return updated


def _minding_closed_sockets(send: Callable[..., Any]) -> Callable[..., Any]:
    """uvloop raises RuntimeError for a write to a socket that the broker has just reset.

    aiokafka expects OSError, and anything else ends its background tasks for good.
    """

    def minding(connection: AIOKafkaConnection, *arguments: Any, **options: Any) -> Any:
        try:
            return send(connection, *arguments, **options)
        except RuntimeError:
            connection.close(reason=CloseReason.CONNECTION_BROKEN)
            raise errors.KafkaConnectionError("the connection is closed") from None

    return minding


fetcher.PartitionRecords = _SkippingRecords
AIOKafkaConnection.send = _minding_closed_sockets(AIOKafkaConnection.send)
AIOKafkaConnection._send_sasl_token = _minding_closed_sockets(AIOKafkaConnection._send_sasl_token)
AIOKafkaClient._metadata_update = _update_metadata_or_pause
