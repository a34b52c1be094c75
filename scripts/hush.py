"""Pass on mpirun's standard error, but for its notices that a rank has chosen an exit status other than 0.

parpme has said why by then. All else stays, such as the news that the system has killed a rank.
"""

import os
import re

NOTICE = re.compile(
    rb"-{70,}\n(Primary job +terminated normally|\S+ detected that one or more processes exited with non-zero"
    rb"|MPI_ABORT was invoked)(.*\n)*?-{70,}\n"
)

while text := os.read(0, 2**20):
    os.write(2, NOTICE.sub(b"", text))
