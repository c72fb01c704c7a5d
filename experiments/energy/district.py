"""Investment in power and heat for districts, in oemof.solph: PV, wind, CHP, heat pumps, boilers and storage."""

import numpy as np
import pandas as pd
from oemof import solph
from oemof.solph import Bus, Flow, Investment
from oemof.solph.components import Converter, GenericStorage, Sink, Source

from experiments.energy.weather import year


def build(hours: int, districts: int = 1, seed: int = 0) -> solph.Model:
    rng = np.random.default_rng(seed)
    start = 0 if hours > 6000 else 1500
    wind, solar, load, temperature = (
        s[start : start + hours] for s in year(rng, rng.uniform(400, 460, (districts, 2)))
    )
    system = solph.EnergySystem(
        timeindex=pd.date_range("2030-01-01", periods=hours, freq="h"), infer_last_interval=True
    )

    def invest(yearly: float, **limits: float) -> Investment:
        return Investment(ep_costs=yearly * hours / 8760, **limits)

    gas, power = Bus(label="gas"), Bus(label="power")
    system.add(
        gas,
        power,
        Source(
            label="gas_supply",
            outputs={gas: Flow(variable_costs=55, nominal_capacity=1e3, full_load_time_max=0.012 * hours * districts)},
        ),
        Source(
            label="grid",
            outputs={
                power: Flow(
                    nominal_capacity=8 * districts, variable_costs=(150 * load[:, 0] - 70 * wind[:, 0]).round(2)
                )
            },
        ),
        Sink(label="export", inputs={power: Flow(nominal_capacity=8 * districts, variable_costs=-15)}),
        Sink(label="curtail", inputs={power: Flow()}),
    )
    for d in range(districts):
        heat, size = Bus(label=f"heat{d}"), rng.uniform(0.7, 1.3)
        need = (np.clip(16 - temperature[:, d], 0, None) / 8 + 0.2).round(4)
        cop = (0.45 * 338 / (65 - temperature[:, d])).round(3)
        system.add(
            heat,
            Sink(label=f"power_demand{d}", inputs={power: Flow(fix=load[:, d], nominal_capacity=10 * size)}),
            Sink(label=f"heat_demand{d}", inputs={heat: Flow(fix=need, nominal_capacity=15 * size)}),
            Source(label=f"pv{d}", outputs={power: Flow(fix=solar[:, d], nominal_capacity=invest(48e3, maximum=60))}),
            Source(label=f"wind{d}", outputs={power: Flow(fix=wind[:, d], nominal_capacity=invest(125e3, maximum=50))}),
            Converter(
                label=f"chp{d}",
                inputs={gas: Flow()},
                outputs={power: Flow(nominal_capacity=invest(85e3)), heat: Flow()},
                conversion_factors={power: 0.4, heat: 0.45},
            ),
            Converter(
                label=f"boiler{d}",
                inputs={gas: Flow()},
                outputs={heat: Flow(nominal_capacity=invest(7e3))},
                conversion_factors={heat: 0.92},
            ),
            Converter(
                label=f"heat_pump{d}",
                inputs={power: Flow()},
                outputs={heat: Flow(nominal_capacity=invest(60e3))},
                conversion_factors={heat: cop},
            ),
        )
        for name, bus, cost, rate, loss in (
            (f"battery{d}", power, 17e3, 1 / 4, 1e-5),
            (f"tank{d}", heat, 250, 1 / 50, 4e-4),
        ):
            system.add(
                GenericStorage(
                    label=name,
                    inputs={bus: Flow(nominal_capacity=Investment())},
                    outputs={bus: Flow(nominal_capacity=Investment(), variable_costs=0.1)},
                    nominal_capacity=invest(cost),
                    invest_relation_input_capacity=rate,
                    invest_relation_output_capacity=rate,
                    loss_rate=loss,
                    inflow_conversion_factor=0.96,
                    outflow_conversion_factor=0.96,
                )
            )
    return solph.Model(system)
