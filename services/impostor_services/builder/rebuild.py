"""One rebuild: fold new fixes into the counts, build a model, check it and swap it in.

The builder runs this module as a process of its own, so that it holds up no event loop and its
memory goes back to the system. Settings come on stdin, and a `Report` goes to stdout.
"""

import os
import sys
import threading

import msgspec

from impostor.errors import ModelError
from impostor.model.build import model_from_survey
from impostor.model.checks import check_model
from impostor.model.file import dumps, loads, model_version
from impostor.model.region_list import left_out_of, weaknesses
from impostor.model.survey import Survey
from impostor.redis_client import Client
from impostor.store.feed import Feed
from impostor.store.models import Catalog, Models, Overtaken
from impostor.territory.zones import zone_doubt
from impostor_services.builder.fold import Fold, survey_so_far
from impostor_services.builder.service import Report, zone_pins
from impostor_services.runtime import logs
from impostor_services.runtime.context import connect_redis
from impostor_services.runtime.loop import run_loop
from impostor_services.runtime.settings import Settings
from impostor_services.runtime.status.stored import LEAST_FIXES
from impostor_services.runtime.warm_up import warm_blender


async def rebuild(client: Client, settings: Settings) -> Report:
    models = Models(client)
    catalog = await models.catalog()
    now = (await Feed(client).read()).positions.now
    if catalog.parameters is None or now is None:
        return Report("unchanged")
    survey = await survey_so_far(models, catalog, zone_pins(settings, catalog.parameters))
    fold = Fold(client, models, catalog, survey, now)
    try:
        await fold.grow(zone_pins(settings, catalog.parameters, survey))
        await fold.run()
        report = await _swap(models, fold.catalog, fold.survey, settings)
    except Overtaken:
        report = Report("overtaken")
    if report.outcome != "overtaken":
        regions = enumerate((region.parameters for region in fold.survey.regions), 1)
        added = [(n, own.timezone, zone_doubt(own.grid, own.timezone)) for n, own in regions]
        report.added = added[fold.known_regions :]
        report.on_map = int(fold.survey.on_map)
    return msgspec.structs.replace(report, fixes=fold.fixes, dropped=dict(fold.dropped))


async def _swap(models: Models, catalog: Catalog, survey: Survey, settings: Settings) -> Report:
    if catalog.held:
        return Report("held", "an operator holds the model; `impostor model resume` lets it go")
    if survey.on_map < LEAST_FIXES:
        detail = f"too little data: {survey.on_map} of {LEAST_FIXES:,} fixes on the map"
        return Report("refused", detail)
    cells = 0
    try:
        model = model_from_survey(survey)
        cells = max(len(region.visited) for region in model.regions)
        file = dumps(model)
        _check_servable(file, settings)
    except ModelError as error:
        return Report("refused", str(error), cells=cells)
    version = model_version(file)
    unchanged = catalog.models and catalog.models[0].version == version
    if not unchanged:
        await models.swap(catalog, file, model.parameters)
    report = Report("unchanged" if unchanged else "swapped", version, strength=model.strength)
    report.weak, report.left_out = weaknesses(model), round(left_out_of(model)["share"], 4)
    return report


def _check_servable(file: bytes, settings: Settings) -> None:
    """Do what a worker will do with the file, before any worker has to."""
    model = loads(file)
    check_model(model, settings.impostors)
    warm_blender(model, settings)


async def _rebuild_once(settings: Settings) -> Report:
    client = await connect_redis(settings)
    try:
        return await rebuild(client, settings)
    finally:
        await client.aclose()


def _end_with_the_builder() -> None:
    os.read(0, 1)
    os._exit(1)


def main() -> None:
    settings = msgspec.json.decode(sys.stdin.buffer.readline(), type=Settings)
    logs.configure_logs(settings.log_level)
    threading.Thread(target=_end_with_the_builder, daemon=True).start()
    try:
        report = run_loop(_rebuild_once(settings))
    except Exception as error:
        logs.failure("the rebuild failed", error)
        report = Report("failed", type(error).__name__)
    sys.stdout.buffer.write(msgspec.json.encode(report))


if __name__ == "__main__":
    main()
