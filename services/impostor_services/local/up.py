"""All the services in one process."""

import asyncio
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from impostor.errors import ModelError
from impostor.model.checks import check_model
from impostor.model.file import dumps, load
from impostor.model.parameters import Parameters
from impostor.store.models import Models
from impostor_services.builder.service import Builder
from impostor_services.gateway.service import run_gateway
from impostor_services.gateway.settings import GatewaySettings
from impostor_services.gateway.sweep import open_sweep
from impostor_services.gateway.swept import SweptQueries
from impostor_services.ingest import run_ingest
from impostor_services.local.greeting import greet
from impostor_services.local.whereabouts import Whereabouts, posted
from impostor_services.relay import run_relay
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context
from impostor_services.runtime.loop import Service, together
from impostor_services.runtime.settings import status_token
from impostor_services.runtime.status.client import local_url
from impostor_services.worker.served_model import ServedModel
from impostor_services.worker.service import run_worker


class ModelFile(NamedTuple):
    file: bytes
    parameters: Parameters

    @classmethod
    def read(cls, path: Path, impostors: int) -> "ModelFile":
        """Raises `ModelError` unless the file can hide a query among `impostors`."""
        model = load(path)
        try:
            check_model(model, impostors)
        except ModelError as error:
            raise ModelError(f"{path}: {error}") from None
        return cls(dumps(model), model.parameters)


async def run_up(
    context: Context,
    model: ModelFile | None = None,
    gateway: GatewaySettings | None = None,
    *,
    new_map: bool = False,
    greeting: bool = False,
) -> None:
    # Or it would pass for ready between the model's loading and the services' start.
    for service in "ingest", "worker", "relay":
        context.health.has(service, "consumer", False)
    if gateway and gateway.enabled:
        context.health.has("gateway", "port", False)
    patiently = partial(context.patiently, "worker")
    # The services behind the gateway stop after it, so that it can answer what it has taken in.
    behind = replace(context, stop=asyncio.Event())
    served = ServedModel(context)
    if model:
        publish = partial(Models(context.redis).publish, *model, new_map=new_map)
        await patiently(partial(publish, at_start=True))
        await patiently(served.refresh)
        if served.current is None:
            # Every stored model is damaged, this one's earlier copy included.
            await patiently(publish)
    await patiently(served.refresh)
    builder = Builder(behind)
    await builder.prepare()
    sweep = await open_sweep(context, gateway) if gateway else None
    if sweep:
        # It serves with no model, so a load balancer must not wait for one.
        context.health.has("worker", "model")
    elif served.current is None:
        logs.info("no model yet: learning one from the positions")

    async def services(_: Context) -> None:
        around = SweptQueries(behind, sweep).before if sweep else None
        worker = partial(run_worker, model=served, around=around)
        try:
            await together(behind, run_ingest, worker, builder.run, run_relay)
        finally:
            context.stop.set()

    async def front(_: Context) -> None:
        try:
            if gateway and gateway.enabled:
                await run_gateway(context, gateway, sweep)
            await context.stop.wait()
        finally:
            behind.stop.set()

    greeter = partial(greet, gateway=gateway, served=served, sweep=sweep)
    await together(context, services, front, *([greeter] if greeting else []))


async def run_findably(service: Service, context: Context) -> None:
    """Run `service` so that `impostor status` finds it by its data directory."""
    where = context.health.facts.monitoring
    whereabouts = Whereabouts(where and local_url(*where), status_token(), off=not where)
    with posted(Path(context.settings.data_dir), whereabouts):
        await service(context)
