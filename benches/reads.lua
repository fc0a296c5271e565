-- For wrk: reads the nodes v0 to v999 in turn. Any answer that is not a good Double is counted.
local requests, position, threads = {}, 0, {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

function init()
  for number = 0, 999 do
    requests[number] = wrk.format("GET", wrk.path .. "/2/v" .. number .. "/13")
  end
end

function request()
  position = (position + 1) % 1000
  return requests[position]
end

function response(status, _, body)
  if status ~= 200 or not body:find('"type":"Double","status":"Good"', 1, true) then
    wrong = wrong + 1
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.timeout
  for _, thread in ipairs(threads) do
    failed = failed + thread:get("wrong")
  end
  print(string.format('{"rate": %f, "p99": %d, "failed": %d}',
    summary.requests / summary.duration * 1e6, latency:percentile(99), failed))
end
