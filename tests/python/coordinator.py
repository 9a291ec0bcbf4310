"""A coordinator that shares no code with Penstock, and says whatever a test tells it to.

Usage: python -m coordinator CERTIFICATE KEY. `POST /push` takes an event for the connected node,
with each grant as the claims to sign, and returns once the node has answered a ping sent after it.
"""

import asyncio
import base64
import datetime
import ssl
import sys

from aiohttp import WSMsgType, web
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from tokens import NO_COHORT, moment, sign

KEY = Ed25519PrivateKey.generate()
routes = web.RouteTableDef()
node = {}


def token(session, key=KEY, starts=-30, ends=600):
    claims = {"iat": moment(starts), "nbf": moment(starts), "exp": moment(ends)}
    return sign(key, claims | {"bibeam_session": session | {"exp": claims["exp"]}})


@routes.get("/api/v1/keys")
async def keys(_):
    return web.json_response(
        {"keys": [base64.b64encode(KEY.public_key().public_bytes_raw()).decode()]}
    )


@routes.post("/api/v1/register")
async def register(request):
    body = await request.json()
    Ed25519PublicKey.from_public_bytes(base64.b64decode(body["identity_key"])).verify(
        base64.b64decode(request.headers["BiBeam-Signature"]),
        b"bibeam.ext.register.v1" + KEY.public_key().public_bytes_raw() + await request.read(),
    )
    datetime.datetime.fromisoformat(body["at"])
    node["id"] = body["peer_id"]
    text = token({"sub": node["id"], "cohort": NO_COHORT, "exit_set": [], "path": []})
    return web.json_response({"session_token": list(text.encode()), "expires_at": moment(600)})


@routes.post("/api/v1/{route:heartbeat|disconnect}")
async def acknowledge(_):
    return web.Response()


@routes.get("/api/v1/events")
async def events(request):
    socket = web.WebSocketResponse(autoping=False)
    await socket.prepare(request)
    node["socket"] = socket
    await socket.send_json({"kind": "from_the_future"})
    async for message in socket:
        if message.type == WSMsgType.PONG:
            node["pong"].set()
    return socket


@routes.post("/push")
async def push(request):
    event = await request.json()
    cohort = "01JGFJJZ00C0H0RT0000000001"

    def grant(number, claims):
        key = Ed25519PrivateKey.generate() if claims.pop("forged", False) else KEY
        times = {name: claims.pop(name) for name in ("starts", "ends") if name in claims}
        exits = [claims.pop("exit", node["id"])]
        base = {"sub": f"{number + 1:026}", "cohort": cohort, "exit_set": exits, "path": exits}
        return token(base | claims, key, **times)

    def lease(row):
        return {"forwarder": node["id"], "lease_expires_at": moment(row.pop("ends", 600))} | row

    live = {"cohort": cohort, "members": [], "exits": [], "exit_regions": {}, "at": moment(0)}
    grants = [grant(number, claims) for number, claims in enumerate(event.get("grants", []))]
    leases = [lease(row) for row in event.get("leases", [])]
    node["pong"] = asyncio.Event()
    await node["socket"].send_json(
        {"kind": "cohort_assigned", "cohort": live, "grants": grants, "leases": leases}
    )
    await node["socket"].ping()
    await node["pong"].wait()
    return web.Response()


if __name__ == "__main__":
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*sys.argv[1:3])
    app = web.Application()
    app.add_routes(routes)
    web.run_app(app, host="127.0.0.1", port=8443, ssl_context=context)
