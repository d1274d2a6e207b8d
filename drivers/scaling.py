#!/usr/bin/env python
"""Tabulate parallel efficiency from reports; -h lists the options."""

from phess.cli.scaling import main

raise SystemExit(main())
