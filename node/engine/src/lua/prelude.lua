-- The parts of the sandbox that are simplest in Lua. Runs once in each state, on the real tables,
-- before scripts get read-only views of them. Functions here reach nothing but locals.

local native = ...
local caught, check, is_stopped = native.caught, native.check, native.is_stopped
local gmatch, next_match, sort = native.gmatch, native.next_match, native.sort
local error, load, next, pcall, rawget, type, xpcall = error, load, next, pcall, rawget, type, xpcall
local create, resume, sub, match = coroutine.create, coroutine.resume, string.sub, string.match
local allow_arguments, format, select = native.allow_arguments, string.format, select
local _G, coroutine, string, table = _G, coroutine, string, table

-- Every chunk compiled from now on, and every function below, sees only the read-only globals.
setfenv(0, native.environment)
setfenv(1, native.environment)

-- Whatever catches an error goes through caught(), which raises again if a limit was passed.

local function finish(ok, ...)
  if ok then return true, ... end
  return false, caught((...))
end

local function finish_pcall(ok, ...)
  if ok then return true, ... end
  local failure = caught((...))
  -- Redis gives an error reply's text, as it did before such errors became tables.
  local text = type(failure) == 'table' and failure.err
  if type(text) == 'string' or type(text) == 'number' then return false, text end
  return false, failure
end

function _G.pcall(...)
  return finish_pcall(pcall(...))
end

function _G.xpcall(body, handler)
  return finish(xpcall(body, function(failure)
    -- A handler for the hook's error would run with hooks off.
    if is_stopped() then return nil end
    return handler(caught(failure))
  end))
end

-- A new coroutine counts its instructions from zero, so a tree of short ones would never be checked.
local function checked_resume(...)
  check()
  return finish(resume(...))
end
coroutine.resume = checked_resume

local function unwrap(ok, ...)
  if ok then return ... end
  error((...), 3)
end

function coroutine.wrap(body)
  local thread = create(body)
  return function(...) return unwrap(checked_resume(thread, ...)) end
end

-- The parser takes quadratic time on some input, so it gets little at a time.
local PIECE_BYTES = 4096

local function checked_load(reader, name)
  local piece, at = '', 1
  local chunk, failure = load(function()
    check()
    if at > #piece then
      local read = reader()
      if type(read) ~= 'string' then return read end
      piece, at = read, 1
    end
    at = at + PIECE_BYTES
    return sub(piece, at - PIECE_BYTES, at - 1)
  end, name and match(name, '^%Z*'))
  if chunk then return chunk end
  return nil, caught(failure)
end
_G.load = checked_load

local function loadstring(source, name)
  if type(source) ~= 'string' then
    error("bad argument #1 to 'loadstring' (string expected, got " .. type(source) .. ")", 2)
  end
  local unread = source
  return checked_load(function()
    local piece = unread
    unread = nil
    return piece
  end, name or sub(source, 1, PIECE_BYTES))
end
_G.loadstring = loadstring

-- These loop in C, where the hook fires only if the function that they call is written in Lua.

local function ascending(a, b) return a < b end

function table.sort(list, less)
  if type(less) == 'function' then
    sort(list, function(a, b) return (less(a, b)) end)
  else
    sort(list, less or ascending)
  end
end

function table.foreach(items, visit)
  for key, value in next, items do
    local result = visit(key, value)
    if result ~= nil then return result end
  end
end

function table.foreachi(list, visit)
  for index = 1, #list do
    local result = visit(index, rawget(list, index))
    if result ~= nil then return result end
  end
end

-- It may be given one long string thousands of times, to read as a number each time.
function string.format(...)
  if select('#', ...) > 8 then allow_arguments(...) end
  return format(...)
end

function string.gmatch(...)
  local text, pattern = gmatch(...)
  local at = 0
  local function advance(next_at, ...)
    at = next_at or at
    return ...
  end
  return function() return advance(next_match(text, pattern, at)) end
end
string.gfind = string.gmatch

-- Gives whether `body` returned, and its result or what `describe` made of its error.
-- A script gets its keys and arguments as globals, and a function as parameters.
local function run(describe, body, keys, args, is_script)
  if is_script then
    _G.KEYS, _G.ARGV = keys, args
    local ok, result = xpcall(body, describe)
    _G.KEYS, _G.ARGV = nil, nil
    return finish(ok, result)
  end
  _G.KEYS, _G.ARGV = nil, nil
  if keys == nil then
    return finish(xpcall(body, describe))
  end
  return finish(xpcall(function()
    return (body(keys, args))
  end, describe))
end

return loadstring, run, function(items, key) return items[key] end
