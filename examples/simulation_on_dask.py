"""A simulation and a grid search on Dask. Only the joblib backend changes."""

import joblib
from distributed import Client, LocalCluster
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor

from skvs import ConvexCombination, VSBandwidthCC
from skvs.datasets import choi_hall_design
from skvs.simulation import compare

if __name__ == "__main__":
    design = choi_hall_design()
    models = {"CC": ConvexCombination(), "VS": VSBandwidthCC(), "k-NN": KNeighborsRegressor(40)}
    search = GridSearchCV(VSBandwidthCC(), {"kernel": ["gaussian", "biweight"]}, n_jobs=-1)

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        print(compare(models, design, n_samples=300, n_repeats=20, random_state=0, n_jobs=-1))
        print(search.fit(*design.sample(300, random_state=0)).best_params_)
