-- When the time is up no further upload begins, and the run ends with the last answer.
local ffi = require("ffi")
ffi.cdef("int clock_gettime(int clock, long *time);")
local time, began, sent, answered, failures = ffi.new("long[2]"), nil, 0, 0, 0

local function elapsed()
  ffi.C.clock_gettime(1, time)
  local now = tonumber(time[0]) + tonumber(time[1]) / 1e9
  began = began or now
  return now - began
end

local function finish_if_idle()
  if sent == answered then
    print("result", answered, elapsed(), failures)
    os.exit(0)
  end
end

function delay()
  if elapsed() > seconds then
    finish_if_idle()
    return 1e6
  end
  sent = sent + 1
  return 0
end

function response(status)
  answered, failures = answered + 1, failures + (status == 200 and 0 or 1)
  if elapsed() > seconds then finish_if_idle() end
end
