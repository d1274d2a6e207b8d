#!/usr/bin/env python
"""Measure speed and memory; -h lists the options."""

from phess.cli.benchmark import main

raise SystemExit(main())
