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
from impostor_services.relay import run_relay
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context
from impostor_services.runtime.loop import together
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
) -> None:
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

    await together(context, services, front)
