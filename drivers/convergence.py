#!/usr/bin/env python
"""Run a refinement study; -h lists the options."""

from phess.cli.convergence import main

raise SystemExit(main())
