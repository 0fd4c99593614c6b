-- Builds what scripts see out of the standard library, and hides the rest.
--
-- Each function that can catch an error hands it to `explain`, which raises a stop again. Each one
-- that could keep C busy for long, where the clock is not read, is guarded.

---@type table<string, function>
local private = ...
local check_time, explain, position = private.check_time, private.explain, private.position
local gsub, match_from, substitute = private.gsub, private.match_from, private.substitute
local error, load, rawget, rawset, select, tonumber, tostring, type =
    error, load, rawget, rawset, select, tonumber, tostring, type
local collectgarbage, pcall, setfenv, unpack, xpcall = collectgarbage, pcall, setfenv, unpack, xpcall
local byte, rep, sub = string.byte, string.rep, string.sub
local concat, insert, remove, sort = table.concat, table.insert, table.remove, table.sort
local create, resume = coroutine.create, coroutine.resume

local READ_ONLY = "Attempt to modify a readonly table"
local BYTECODE_MARK = 27
-- The clock is read after the compiler has taken so much text.
local PIECE_BYTES = 4096
-- No table within the limit of memory has more elements.
local MOST_ELEMENTS = 2 ^ 23
local MOST_UNPACKED = 8000
local LARGEST_INDEX = 2 ^ 31 - 2
-- A sort of more compares in Lua, since some orders take it quadratic time.
local SHORT_SORT = 1000

-- For each read-only table, the one that it shows.
---@type table<table, table>
local behind = {}

---@param contents table
---@return table
local function read_only(contents)
    local shown = setmetatable({}, {
        __index = contents,
        __newindex = function() error(READ_ONLY) end,
        __metatable = false,
    })
    behind[shown] = contents
    return shown
end

---@type table<string, any>
local globals = {}
local environment = read_only(globals)

---@param succeeded boolean
---@param ... any
---@return boolean, any ...
local function explained(succeeded, ...)
    if succeeded then return true, ... end
    return false, explain((...))
end

---@param succeeded boolean
---@param ... any
---@return any ...
local function raised(succeeded, ...)
    if succeeded then return ... end
    error((...), 0)
end

---@param succeeded boolean
---@param ... any
---@return boolean, any ...
local function caught(succeeded, ...)
    if succeeded then return true, ... end
    local cause = explain((...))
    local text = type(cause) == "table" and cause.err
    return false, type(text) == "string" and text or cause
end

---@param ... any
---@return boolean, any ...
function globals.pcall(...)
    return caught(pcall(...))
end

---@param work function
---@param handler function
---@return boolean, any ...
function globals.xpcall(work, handler)
    return explained(xpcall(work, function(cause) return handler(explain(cause)) end))
end

---@param thread thread
---@param ... any
---@return boolean, any ...
function coroutine.resume(thread, ...)
    return explained(resume(thread, ...))
end

---@param work function
---@return function
function coroutine.wrap(work)
    local thread = create(work)
    return function(...) return raised(explained(resume(thread, ...))) end
end

---@param text string
---@param name string?
---@return function?, string?
local function compile(text, name)
    if type(text) ~= "string" then
        error("bad argument #1 to 'loadstring' (string expected, got " .. type(text) .. ")")
    elseif byte(text) == BYTECODE_MARK then
        return nil, "attempt to load a binary chunk"
    end
    -- The compiler keeps the part before any zero byte, and counts on the caller to hold that string.
    name = sub(type(name) == "string" and name or text, 1, 100):match("^%Z*")
    local done = 0
    local chunk, cause = load(function()
        check_time()
        done = done + PIECE_BYTES
        return sub(text, done - PIECE_BYTES + 1, done)
    end, name)
    if not chunk then return nil, explain(cause) end
    return setfenv(chunk, environment)
end
globals.loadstring = compile

---@param read fun(): string?
---@param name string?
---@return function?, string?
function globals.load(read, name)
    local pieces = {}
    for piece in read do
        if piece == "" then break end
        pieces[#pieces + 1] = piece
    end
    return compile(concat(pieces), name or "=(load)")
end

-- The options that would outlast the script do nothing.
---@param option string?
---@return number|boolean
function globals.collectgarbage(option)
    if option == nil or option == "collect" or option == "count" or option == "step" then
        check_time()
        return collectgarbage(option)
    end
    return 0
end

---@param from table
---@param key any
---@return any
function globals.rawget(from, key)
    return rawget(behind[from] or from, key)
end

---@param into table
---@param key any
---@param value any
---@return table
function globals.rawset(into, key, value)
    if behind[into] then error(READ_ONLY, 0) end
    return rawset(into, key, value)
end

-- C's count of the range overflows.
---@param list table
---@param first number?
---@param last number?
---@return any ...
function globals.unpack(list, first, last)
    if type(list) == "table" then
        local low, high = tonumber(first) or 1, tonumber(last) or #list
        local is_sound = -LARGEST_INDEX <= low and low <= LARGEST_INDEX
            and -LARGEST_INDEX <= high and high <= LARGEST_INDEX
        if not is_sound or high - low > MOST_UNPACKED then error("too many results to unpack") end
    end
    return unpack(list, first, last)
end

---@param list table
---@param ... any
function table.insert(list, ...)
    if behind[list] then error(READ_ONLY, 0) end
    if select("#", ...) == 2 and type(list) == "table" then
        local place = tonumber((...)) or 1
        if not (#list - place <= MOST_ELEMENTS and place <= LARGEST_INDEX) then
            error("bad argument #2 to 'insert' (position out of bounds)")
        end
    end
    return insert(list, ...)
end

-- A table with holes can have a length of billions.
---@param list table
---@param visit fun(place: integer, value: any): any
---@return any
function table.foreachi(list, visit)
    for place = 1, #list do
        local result = visit(place, rawget(list, place))
        if result ~= nil then return result end
    end
end

---@param list table
---@param ... number
---@return any
function table.remove(list, ...)
    if ... and type(list) == "table" and #list > MOST_ELEMENTS then
        error("bad argument #2 to 'remove' (position out of bounds)")
    end
    return remove(list, ...)
end

---@param list table
---@param is_less (fun(a: any, b: any): boolean)?
function table.sort(list, is_less)
    if type(list) ~= "table" or #list <= SHORT_SORT then
        return sort(list, is_less)
    elseif is_less == nil then
        return sort(list, function(a, b) return a < b end)
    end
    return sort(list, function(a, b) return is_less(a, b) end)
end

---@param text string
---@param count number
---@return string
function string.rep(text, count)
    if text == "" then return text end
    return rep(text, count)
end

---@param text string
---@param pattern string
---@return fun(): string ...
function string.gmatch(text, pattern)
    local start = private.gmatch(text, pattern)
    local function advance(next_start, ...)
        start = next_start
        return ...
    end
    return function()
        if start then return advance(match_from(text, pattern, start)) end
    end
end
string.gfind = string.gmatch

-- A replacement that runs code is looked up here, so that its errors stay Lua's own.
---@param text string
---@param pattern string
---@param with string|table|function
---@param most number?
---@return string, integer
function string.gsub(text, pattern, with, most)
    local kind = type(with)
    if kind ~= "function" and kind ~= "table" then return gsub(text, pattern, with, most) end
    local find = kind == "function" and with or function(key) return with[key] end
    local cause
    local result, count = substitute(text, pattern, function(...)
        local succeeded, found = pcall(find, ...)
        if not succeeded then cause = explain(found) end
        return succeeded, found
    end, most)
    if not result then error(cause, 0) end
    return result, count
end

string.dump = nil
getmetatable("").__metatable = read_only({ __index = read_only(string) })

for name in ("_VERSION assert error gcinfo getmetatable ipairs next pairs rawequal select"
    .. " setmetatable tonumber tostring type"):gmatch("%S+") do
    globals[name] = _G[name]
end
for name in ("bit cjson cmsgpack coroutine math redis string struct table"):gmatch("%S+") do
    globals[name] = read_only(_G[name])
end
globals._G = environment
setmetatable(globals, {
    __index = function(_, name)
        error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'")
    end,
})

-- Gives the script's result, or else the text of its error and where that arose.
---@param script function
---@return any, string?, string?
local function guarded(script)
    local place
    local succeeded, result = xpcall(script, function(cause)
        cause = explain(cause)
        local source, line = position()
        place = source and (source == "user_script" and "@" or "") .. source .. ":" .. line
        if type(cause) ~= "table" then return "ERR " .. tostring(cause) end
        local text = rawget(cause, "err")
        return type(text) == "string" and text or "ERR unknown error"
    end)
    if succeeded then return result end
    return nil, tostring(explain(result)), place
end

return globals, redis, compile, guarded
