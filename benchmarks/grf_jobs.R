# Times one job in R grf: Rscript grf_jobs.R JOB DATA.csv. It prints seconds and peak megabytes.
suppressMessages(library(grf))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
x <- as.matrix(data[, setdiff(names(data), c("y", "w"))])
jobs <- list(
  standard = function() {
    forest <- ll_regression_forest(x, data$y, num.threads = 2, seed = 1)
    predict(forest, estimate.variance = TRUE, num.threads = 2)
  },
  causal = function() {
    forest <- causal_forest(x, data$y, data$w, num.threads = 2, seed = 1)
    predict(forest, estimate.variance = TRUE, num.threads = 2)
    average_treatment_effect(forest)
  },
  quantiles = function() {
    predict(quantile_forest(x, data$y, num.threads = 2, seed = 1), num.threads = 2)
  }
)
seconds <- system.time(suppressWarnings(jobs[[arguments[1]]]()))[["elapsed"]]
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NaN"
peak <- strsplit(grep("^VmHWM", status, value = TRUE), "[[:space:]]+")[[1]][2]
cat(seconds, as.numeric(peak) / 1e3)
