from enkfpaper import Lorenz96, twin_experiment

result = twin_experiment(
    model=Lorenz96(dt=0.05),
    observations={"every": 1, "noise": 1.0},
    filter={"name": "etkf", "members": 40, "multiplicative_inflation": 1.02},
)
print(float(result["rmse"].sel(time=slice(10, None)).mean()))
