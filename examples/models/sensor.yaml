description: A quantity with a slowly changing slope, read by one noisy sensor.

params:
  noise: 1
  drift: 0.01

inputs:
  first: reading

initial:
  value: normal(first, 100*noise)
  slope: normal(0, 10*noise)

transition:
  value: value + slope*dt
  slope: normal(slope, drift*sqrt(dt))

observe:
  reading: normal(value, noise)
