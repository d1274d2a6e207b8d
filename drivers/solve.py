#!/usr/bin/env python
"""Solve a k-Hessian equation; -h lists the options."""

from phess.cli.solve import main

raise SystemExit(main())
