-- The requests take turns among the heads, and all have the same body.
local heads, turn, body = {}, 0, io.open("body", "rb"):read("*a")
for head in io.open("heads", "rb"):read("*a"):gmatch("%Z+") do heads[#heads + 1] = head end

function request()
  turn = turn % #heads + 1
  return heads[turn] .. body
end
