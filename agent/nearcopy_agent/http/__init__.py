"""HTTP/1.1 on non-blocking sockets, parsed by llhttp.

asyncio's transports and aiohttp read ahead into buffers of their own, about half a megabyte for each
stalled connection, and take several times nginx's time for a request. Here nothing is read until it is
wanted, and an answer that is at hand needs no task.
"""
