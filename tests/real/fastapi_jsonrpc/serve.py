"""A task list under fastapi-jsonrpc. Run with that package's own Python: serve.py PORT."""

import asyncio
import sys

import fastapi
import fastapi_jsonrpc
import uvicorn


def check_token(authorization: str = fastapi.Header("")):
    if "expired" in authorization:
        raise fastapi.HTTPException(401, "Token expired")


tasks = []
app = fastapi_jsonrpc.API()
entrypoint = fastapi_jsonrpc.Entrypoint("/rpc", dependencies=[fastapi.Depends(check_token)])


@entrypoint.method()
async def create(title: str) -> str:
    tasks.append(title)
    return title


@entrypoint.method()
async def refuse(status: int) -> None:
    await asyncio.sleep(0.05)  # the other calls of its array run meanwhile
    raise fastapi.HTTPException(status, "No")


@app.get("/tasks")
def stored():
    return tasks


app.bind_entrypoint(entrypoint)
uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="warning")
