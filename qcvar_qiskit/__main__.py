"""``python -m qcvar_qiskit`` is the qcvar command."""

from qcvar_qiskit.cli import main

raise SystemExit(main())
