#!/usr/bin/env python
"""Reproduce the paper's results; -h lists the options."""

from phess.cli.reproduce import main

raise SystemExit(main())
