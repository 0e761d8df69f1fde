"""Write datasets/nc_simulated.csv: invented deaths by county, year, age and sex, on the map of `nc_sids`.

Nothing in it is a real count. A county's size follows its births, and the small counties are older. The log relative
risk is a smooth lasting map, a falling trend, and a cluster in the south-east that grows over the years.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import inlavb

AGES = ["0-44", "45-64", "65+"]
RATES = np.array([0.4e-4, 6e-4, 24e-4])  # A year, for women. Men have 1.5 times these.
YEARS = np.arange(2013, 2019)

generator = np.random.default_rng(0)
counties = inlavb.datasets.load("nc_sids")
count = len(counties)
neighbours = inlavb.Graph.from_polygons(counties, "id").weights.toarray()
precision = np.diag(neighbours.sum(axis=1)) - 0.99 * neighbours
lasting = np.linalg.solve(np.linalg.cholesky(precision).T, generator.normal(size=count))
lasting = 0.18 * (lasting - lasting.mean()) / lasting.std()
cluster = np.exp(-((counties["lon"] + 78.6) ** 2 + (counties["lat"] - 34.6) ** 2).to_numpy() / 0.7)

size = 25 * counties["BIR74"].to_numpy()
old = np.clip(0.16 - 0.035 * np.log(size / np.median(size)) + 0.015 * generator.normal(size=count), 0.07, 0.3)
county, year, age, male = np.indices((count, len(YEARS), len(AGES), 2)).reshape(4, -1)
ageing = old[county] * 1.02**year
share = np.choose(age, [0.74 - ageing, 0.26, ageing])
population = np.rint(size[county] * share / 2).astype(int)
log_risk = lasting[county] - 0.02 * year + 0.15 * year * cluster[county]

table = pd.DataFrame(
    {
        "id": counties["id"].to_numpy()[county],
        "region": np.array(["west", "centre", "east"])[np.digitize(counties["lon"], [-81, -78.9])][county],
        "year": YEARS[year],
        "age": np.array(AGES)[age],
        "sex": np.where(male, "m", "f"),
        "deaths": generator.poisson(population * RATES[age] * 1.5**male * np.exp(log_risk)),
        "population": population,
    }
)
table.to_csv(Path(__file__).resolve().parents[1] / "datasets" / "nc_simulated.csv", index=False)
