"""`impostor ingest`, `worker`, `builder` and `relay`: one service a process."""

from impostor_services.cli import options
from impostor_services.runtime.loop import run
from impostor_services.runtime.settings import Settings


def ingest(
    kafka: options.Kafka = None, redis: options.Redis = None, metrics: options.MetricsAddress = None
) -> None:
    """Keep each vehicle's rolling trajectory, from the positions topic. Needs IMPOSTOR_SECRET.

    Example:
        impostor ingest --redis redis://127.0.0.1:6379 --kafka 127.0.0.1:9092
    """
    from impostor_services.ingest import run_ingest

    run(Settings.load(kafka=kafka, redis=redis, metrics=metrics), run_ingest)


def worker(
    kafka: options.Kafka = None,
    redis: options.Redis = None,
    impostors: options.Impostors = None,
    generator: options.GeneratorName = None,
    metrics: options.MetricsAddress = None,
) -> None:
    """Turn queries into blended batches. Needs IMPOSTOR_SECRET.

    Example:
        impostor worker --redis redis://127.0.0.1:6379 --kafka 127.0.0.1:9092
    """
    from impostor_services.worker.service import run_worker

    settings = Settings.load(
        kafka=kafka, redis=redis, impostors=impostors, generator=generator, metrics=metrics
    )
    run(settings, run_worker)


def builder(
    kafka: options.Kafka = None,
    redis: options.Redis = None,
    rebuild_every: options.RebuildEvery = None,
    bbox: options.Bbox = None,
    timezone: options.Timezone = None,
    cell_size: options.CellSize = None,
    metrics: options.MetricsAddress = None,
) -> None:
    """Rebuild the model from the trajectories, check it and swap it in. Needs IMPOSTOR_SECRET.

    It works on Redis alone: --kafka is taken so that every service can have the same flags.

    Example:
        impostor builder --redis redis://127.0.0.1:6379 --rebuild-every 600
    """
    from msgspec.structs import replace

    from impostor_services.builder.service import learning_map, run_builder

    settings = Settings.load(
        redis=redis,
        rebuild_every_s=rebuild_every,
        bbox=bbox,
        timezone=timezone,
        cell_size_m=cell_size,
        metrics=metrics,
    )
    learning_map(settings)
    run(replace(settings, kafka=None), run_builder)


def relay(
    kafka: options.Kafka = None, redis: options.Redis = None, metrics: options.MetricsAddress = None
) -> None:
    """Pick the real result out of each LBS reply for its vehicle. Needs IMPOSTOR_SECRET.

    Example:
        impostor relay --redis redis://127.0.0.1:6379 --kafka 127.0.0.1:9092
    """
    from impostor_services.relay import run_relay

    run(Settings.load(kafka=kafka, redis=redis, metrics=metrics), run_relay)
