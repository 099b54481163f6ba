"""What each reason in the metrics means, and what an operator can do about it."""

from impostor_services.runtime.status.report import Kind

_BUG = "This is a bug in the proxy. Keep the log, which names the place in the code."
_OFFSET = "Send Unix time, or ISO 8601 with an offset."
_SWAPPED = "Latitude and longitude look swapped. Correct the sender or IMPOSTOR_POSITION_MAPPING."
_TWICE = f"The local time came twice as daylight saving ended. {_OFFSET}"
_SKIPPED = f"Daylight saving skipped that local time. {_OFFSET}"
_OVER_LIMIT = (
    "The proxy's own limit on calls to the LBS left no time. Raise IMPOSTOR_UPSTREAM_CALLS_PER_S "
    "if the LBS allows it, or share replies with --cache."
)
FIRST_MODEL = (
    "Send positions until the builder has learned a model, or build one from traces with "
    "`impostor build` and serve it with `impostor model publish`."
)

REMEDIES: dict[Kind, dict[str, str]] = {
    "query": {
        "no_model": f"There was no model yet. {FIRST_MODEL}",
        "off_map": "The point is outside the model's regions. Check the order of lat and lon, or "
        "publish a model that covers the place.",
        "no_fix": "A coordinate is missing or 0. Ask only once the device has a GPS fix.",
        "bad_time": f"The time is missing, unreadable or implausible. {_OFFSET}",
        "bad_query": "A field has the wrong type. Send lat and lon as numbers, and impostors as a "
        "whole number from 1.",
        "too_few_cells": "The region has too few cells to hide in. Ask for fewer impostors, or "
        "build a model with more data or a smaller --cell-size.",
        "too_many_impostors": "The query asked for over 100 impostors. Ask for fewer.",
        "history_full": "One vehicle asked from too many cells within five minutes. Check that "
        "vehicles do not share an id.",
        "internal": "A vehicle's stored state is damaged, or the worker has a bug. Keep the log; "
        "`impostor forget` clears a vehicle's state.",
        "timeout": "The LBS did not reply in time. Give --upstream, or check that your own program "
        "answers the blended-queries topic. For a slow LBS, raise IMPOSTOR_REPLY_TIMEOUT_S.",
        "bad_reply": "The LBS's reply had the wrong length or was too large. Have it send one "
        "result for each location, and read the dead-letters topic.",
        "upstream_failed": "The call to the LBS failed. The gateway's failed calls and its log "
        "give the cause.",
        "over_call_limit": _OVER_LIMIT,
        "not_swept": "The sweep has no reply for the cell yet. Wait for its round to end, and "
        "look for failed calls.",
    },
    "fix": {
        "unreadable": "The message, its time or a coordinate cannot be read. Send vehicle, time, "
        "lat and lon, or describe your format in IMPOSTOR_POSITION_MAPPING.",
        "not_a_position": "The feed also carries other messages. This is harmless; filter them "
        "out at the sender if they are many.",
        "no_vehicle": "The vehicle id is empty or too long. Give each device an id of at most 256 "
        "characters.",
        "no_time": f"The position has no time. {_OFFSET}",
        "no_fix": "The device had no GPS fix. A few are normal; if they are many, check the "
        "antennas.",
        "out_of_range": "A coordinate is not in degrees. Convert it to decimal degrees.",
        "lat_lon_swapped": _SWAPPED,
        "future_time": "The time is far ahead of the rest of the fleet. Correct the device's "
        "clock, and do not mix a replay with live traffic.",
        "past_time": "The time is far behind the rest of the fleet. Correct the device's clock, "
        "and give old traces to `impostor build`.",
        "week_rollover": "The time is 1,024 weeks late, from a GPS week rollover. Update the "
        "device's firmware.",
        "ambiguous_time": _TWICE,
        "skipped_time": _SKIPPED,
        "repeat": "A vehicle sent two fixes for one second. This is harmless, and one is kept.",
        "jump": "A vehicle cannot have moved that far in the time. A few are normal GPS errors; "
        "if they are many, check the devices.",
        "shared_id": "Several vehicles seem to share an id. Give each its own.",
        "no_map": "No map had been named yet. Start the builder, or run `impostor model publish`.",
        "history_full": "A vehicle sent more fixes than are kept, so its oldest went. Have it "
        "report less often, and check that the builder runs.",
    },
    "request": {
        "bad_query": "The query is malformed, or its payload does not fit --upstream. The "
        "response's `detail` says what to correct.",
        "bad_position": "The upload is in no known format. The response's `detail` says what to "
        "correct.",
        "unauthorized": "The token is missing or wrong. Send one from IMPOSTOR_TOKENS.",
        "forbidden": "The token belongs to another vehicle, or the caller is not local and no "
        "tokens are set. Check IMPOSTOR_TOKENS.",
        "not_found": "There is no such route. /openapi.json lists the routes.",
        "wrong_method": "The route takes another HTTP method. /openapi.json lists them.",
        "not_supported": "Impostors cannot hide a search by name. Use /reverse or /v1/queries.",
        "too_slow": "The body did not arrive in time. Check the client's connection.",
        "too_large": "The body is too large. Send less at a time, or raise "
        "IMPOSTOR_MAX_BODY_BYTES.",
        "rate_limited": "One vehicle sends too many requests. Slow it down, or raise "
        "IMPOSTOR_VEHICLE_REQUESTS_PER_MINUTE.",
        "overloaded": "Too many queries were waiting. Add workers and gateways, or speed up the "
        "LBS with --cache.",
        "unavailable": "Redis or the bus was unreachable or full, or the gateway was stopping. "
        "Check those servers, and retry.",
        "internal": _BUG,
    },
    "call": {
        "bad_payload": "A query's payload does not fit --upstream. Send the fields that the "
        "template names.",
        "no_time_left": _OVER_LIMIT,
        "paused": "The LBS asked for a pause. Lower IMPOSTOR_UPSTREAM_CALLS_PER_S, or use --cache.",
        "not_swept": "The sweep has no reply for the cell yet. Wait for its round to end.",
        "connection": "The LBS cannot be reached. Check that it runs, and the address in "
        "--upstream.",
        "timeout": "The LBS replied too slowly. Raise IMPOSTOR_UPSTREAM_TIMEOUT_S, or use --cache.",
        "throttled": "The LBS asked for fewer calls. Set IMPOSTOR_UPSTREAM_CALLS_PER_S to its "
        "limit, or use --cache.",
        "status": "The LBS replied with an HTTP error, which the log gives. Check --upstream and "
        "the API key.",
        "too_large": "The LBS's reply is too large. Ask it for less, or raise "
        "IMPOSTOR_UPSTREAM_MAX_BYTES.",
        "not_json": "The LBS's reply is not JSON. Ask for JSON in --upstream.",
        "incomplete": "The LBS broke its reply off. Ask it for less.",
        "strict": "Another call of the batch failed. Mend that cause, or unset "
        "IMPOSTOR_UPSTREAM_STRICT.",
    },
    "message": {
        "empty": "The message has no value. Find its producer from the dead-letters topic.",
        "too_large": "The message is past the size limit. Have its producer send less at a time.",
        "malformed": "The message is neither JSON nor MessagePack, or is a position in no known "
        "format. Correct its producer, or set IMPOSTOR_POSITION_MAPPING.",
        "wrong_shape": "A required field is missing or unusable. The dead-letters topic names it.",
        "wrong_length": "The LBS must send one result for each location, in order. Correct it.",
        "lat_lon_swapped": _SWAPPED,
        "ambiguous_time": _TWICE,
        "skipped_time": _SKIPPED,
        "internal": _BUG,
    },
    "reply": {
        "unknown_batch": "The reply names no open batch. Have the LBS return `batch` unchanged, "
        "and reply sooner.",
        "answered": "The batch already had its answer. This is harmless after a restart; "
        "otherwise the LBS replies twice, or too late.",
    },
}

# What a service can lack: how to say so, with {} for the services' names, and the remedy.
NEEDS: dict[str, tuple[str, str]] = {
    "redis": (
        "Redis is unavailable to {}.",
        "Check that Redis runs and is not full. The service resumes by itself.",
    ),
    "bus": (
        "The message bus is unavailable to {}.",
        "Check that Kafka runs, or Redis if it is the bus, and that it is not full. The service "
        "resumes by itself.",
    ),
    "consumer": ("No consumer has started yet for {}.", "Wait. If this lasts, read the log."),
    "port": ("The HTTP port is not open yet.", "Wait. If this lasts, read the log."),
    "map": (
        "There is no map to place fixes on.",
        "Start the builder, or run `impostor model publish`.",
    ),
    "model": (
        "The worker has not loaded the model yet.",
        "Wait: the first start compiles code for some seconds. If the log says `cannot use a "
        "stored model`, publish a good one.",
    ),
}


def remedy(kind: Kind, reason: str) -> str:
    """A peer of a later release may give a reason that is not known here."""
    return REMEDIES[kind].get(reason, "Read the log, and upgrade all services to one release.")
