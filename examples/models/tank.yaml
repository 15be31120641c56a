description: A tank that leaks at an unknown rate, watched by a noisy level gauge.

params:
  gauge_sd: 0.5
  drift: 0.001

initial:
  level: normal(100, 5)
  leak: normal(0.2, 0.04)

transition:
  level: level - leak*dt
  leak: normal(leak, drift*sqrt(dt))

observe:
  gauge: normal(level, gauge_sd)
