"""The tutorial's stand-in LBS: a reverse geocoder that makes up addresses and prints each call.

Run it as `python -m impostor_services.local.geocoder 8088`. It listens on loopback only.
"""

import argparse

from aiohttp import web

_NUMBERS_A_DEGREE = 1000  # so that the address changes about every 100 m


async def _reverse(request: web.Request) -> web.Response:
    """Replies with the fields of Nominatim's /reverse that name the address."""
    try:
        lat, lon = float(request.query["lat"]), float(request.query["lon"])
        street, house = (round(at * _NUMBERS_A_DEGREE) % _NUMBERS_A_DEGREE for at in (lat, lon))
    except (KeyError, ValueError, OverflowError):
        return web.json_response({"error": "`lat` and `lon` must be numbers"}, status=400)
    print(f"The LBS was asked about {lat:.4f}, {lon:.4f}", flush=True)
    place: dict[str, object] = {"display_name": f"{house} Street {street}, Atlantis"}
    if request.query.get("addressdetails") == "1":
        place["address"] = {
            "house_number": str(house),
            "road": f"Street {street}",
            "city": "Atlantis",
        }
    return web.json_response(place)


def main() -> None:
    parser = argparse.ArgumentParser(description="A stand-in reverse geocoder, on loopback.")
    parser.add_argument("port", type=int)
    port = parser.parse_args().port
    app = web.Application()
    app.router.add_get("/reverse", _reverse)
    try:
        web.run_app(app, host="127.0.0.1", port=port, print=None)
    except (OSError, OverflowError) as error:
        parser.exit(1, f"error: cannot listen on port {port}: {error}\n")


if __name__ == "__main__":
    main()
