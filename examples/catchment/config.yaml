# From this folder: ../../run snakemake --cores 8 --snakefile ../../Snakefile
# The data are hymod_input.csv of SPOTPY (Houska et al. 2015), under catchment.LICENSE.
scenarios:
  catchment:
    title: A catchment, forecast one day ahead
    duration: null # to the end of the data
    model:
      name: "hymod.py:day"
      kind: map
      names: [soil, slow, quick 1, quick 2, quick 3, discharge]
    inputs: {rain: "rainfall[mm]", evaporation: "TURC [mm d-1]"}
    input_interpolation: next # a row's rain fell in the day that ends at that row
    bounds: [0, null]
    model_noise: [2, 0.5, 0.2, 0.2, 0.2, 0]
    initial: {centre: [0, 0, 0, 0, 0, 0], member_std: 0} # 2012 has no discharge, and fills the stores
    observations:
      file: catchment.csv
      time_column: Date
      time_unit: days
      time_origin: 2011-12-31
      operator: components
      components: [5]
      noise: 2
    filter: {members: 100}
