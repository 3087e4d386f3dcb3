"""Calls to an upstream, through aiohttp's public names. These of its habits need care:

aiohttp would                                                    see
send a PUT or DELETE again when a reused connection breaks       call.py
take a reset for the end of a body, or keep bytes sent unasked   pool.py
lose an answer that has stray bytes behind it                    framing.py
lose an early answer when the next write fails                   last_words.py
write a head only as UTF-8                                       odd_bytes.py
"""
