# A sample that shows the format. It is not kept up to date: give rate_watcher a `rates_file` of your own.
sample: true
source: bundled with Genie Mesh
as_of: 2025-12-05
rates: # percent a year
  RBI repo rate: 5.25
  RBI standing deposit facility: 5.00
  RBI marginal standing facility: 5.50
# outlook: One or two sentences from your source, quoted in the answer.
