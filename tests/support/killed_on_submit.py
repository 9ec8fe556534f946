"""Runs qcvar against a job store that kills the process as a given job arrives."""

import sys
from pathlib import Path

import qiskit_ibm_runtime
from job_store import JobStore

from qcvar_qiskit.cli import main

folder, number, *arguments = sys.argv[1:]
store = JobStore(Path(folder))
store.kill_after = int(number)
qiskit_ibm_runtime.QiskitRuntimeService = lambda: store
main(arguments)
