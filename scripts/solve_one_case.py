"""Solve one case of each task on this Python, and compare it with its closed form."""

import math
import platform

import episweep as es

model = es.parse_model("""
name = "treatment"
horizon = 1
states = { I = 1 }
parameters = { beta = 1 }
controls.u = { max = 2 }
equations.I = "beta*I - 2*I - u"
cost.running = "I^2 + u^2"
epidemic = { infected = ["I"], new_infections = { I = "beta*I" } }
signed = ["I"]
""")
# The least cost solves the Riccati equation P' = P^2 + 2P - 1, with P(1) = 0.
least = 1 / (1 + math.sqrt(2) / math.tanh(math.sqrt(2)))
for found, wanted in (
    (es.simulate(model)["cost"], (1 - math.exp(-2)) / 2),
    (es.optimize(model)["cost"], least),
    (es.threshold(model, endemic=False)["R0"], 0.5),
):
    if not math.isclose(float(found), wanted, rel_tol=1e-4):
        raise SystemExit(f"{found.name} is {float(found)}, and should be {wanted}.")
print(f"Python {platform.python_version()} solves all three tasks.")
