#!/usr/bin/env python3
"""Exits 0 if the URL answers under the fleet's authority. The image has no curl."""

import os
import ssl
import sys
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

tls = ssl.create_default_context(cafile=os.environ["NEARCOPY_TLS_CA"])
build_opener(ProxyHandler({}), HTTPSHandler(context=tls)).open(sys.argv[1], timeout=4).close()
