//! The patches to Lua, and the sandbox's guards against the rest of its known faults.

use super::*;

/// Without the sandbox, so that only a patch can make a test pass.
fn in_bare_lua<T: mlua::FromLuaMulti>(source: &str) -> T {
    let lua = Lua::new_with(StdLib::STRING, LuaOptions::new()).unwrap();
    lua.load(source).eval().unwrap()
}

#[test]
fn bytecode_is_never_loaded() {
    for load in ["loadstring(code)", "load(function() local it = code code = nil return it end)"] {
        let source =
            format!("local code = string.dump(function() end) return tostring(select(2, {load}))");
        assert_gives(&source, "unexpected symbol near 'char(27)'");
        assert!(in_bare_lua::<String>(&source).contains("unexpected symbol"), "{load}");
    }
}

/// The reader's second call comes before the parser has a function to hold the name. The name is
/// cut at its NUL, so that it is a string that nothing else holds.
#[test]
fn a_chunk_keeps_its_name_when_its_reader_collects_garbage() {
    const SOURCE: &str = "local calls, others = 0, {}
        local function reader()
          calls = calls + 1
          if calls ~= 2 then return nil end
          collectgarbage()
          for i = 1, 100 do others[i] = string.format('=%040d', i) end
          return '?'
        end
        return select(2, load(reader, '=' .. string.rep('n', 40) .. '\\0'))";
    let expected = format!("{}:1: unexpected symbol", "n".repeat(40));
    assert_gives(SOURCE, &expected);
    assert!(in_bare_lua::<String>(SOURCE).starts_with(&expected));
}

#[test]
fn an_empty_chunk_loads() {
    assert_gives("return type(loadstring('')) .. type(load(function() end))", "functionfunction");
}

#[test]
fn a_long_bracket_has_a_bound() {
    let with_length = |length| {
        format!(
            "local bar = ('='):rep({length}) \
             local chunk, fault = loadstring('return [' .. bar .. '[text]' .. bar .. ']') \
             return fault or chunk()"
        )
    };
    assert_gives(&with_length("2^22"), "$4 text");
    assert_gives(&with_length("2^22 + 1"), "long bracket is too long");
}

#[test]
fn extreme_indexes_stay_outside_an_array() {
    for range in ["-2^31, 2^31 - 1", "0, 2^31 - 1", "-1, 2^31 - 1", "-2^63, 2^62"] {
        assert_gives(&format!("return unpack({{1, 2, 3}}, {range})"), "too many results");
    }
    for index in ["-2^31", "2^31 - 1", "2^32 + 1"] {
        let unpacked = format!("return type((unpack({{1, 2, 3}}, {index}, {index})))");
        assert_gives(&unpacked, "$3 nil");
        assert!(in_bare_lua::<bool>(&format!("local t = {{1, 2, 3}} return t[{index}] == nil")));
    }
}

#[test]
fn a_script_cannot_change_what_others_run_with() {
    for name in ["getfenv", "setfenv", "newproxy", "debug"] {
        assert_gives(&format!("return {name}"), "nonexistent global variable");
    }
    for value in ["nil", "true", "1", "type", "coroutine.create(function() end)", "cjson.null"] {
        assert_gives(&format!("return type(getmetatable({value}))"), "$3 nil");
        assert_gives(&format!("setmetatable({value}, {{}})"), "table expected");
    }
    assert_gives("setmetatable('', {})", "table expected");
    assert_gives("setmetatable(getmetatable(''), {})", "protected metatable");
    assert_gives("rawset(getmetatable(''), '__index', {})", "readonly table");
    // mlua raises a native function's error as a userdata, whose metatable is shared.
    assert_gives("return type(select(2, pcall(bit.bnot)))", "$6 string");
    assert_gives("return type(select(3, pcall(load, bit.bnot)))", "$6 string");
}

/// Keys with one hash share a chain, so their order in a table follows only from the order in which
/// they were put in, whichever byte they differ in.
#[test]
fn every_byte_of_a_string_is_hashed() {
    for length in [40, 256, 257, 300] {
        let ignored: Vec<usize> = in_bare_lua(&format!(
            "local function order(key_for)
               local keys, seen = {{}}, ''
               for i = 1, 16 do keys[key_for(i)] = i end
               for _, i in pairs(keys) do seen = seen .. i .. ' ' end
               return seen
             end
             local ignored = {{}}
             for at = 1, {length} do
               local function order_from(first)
                 return order(function(i)
                   return ('x'):rep(at - 1) .. string.char(first + i * i % 97) .. ('x'):rep({length} - at)
                 end)
               end
               local usual = order_from(0)
               if usual == order_from(37) and usual == order_from(150) then
                 ignored[#ignored + 1] = at
               end
             end
             return ignored"
        ));
        assert_eq!(ignored, [0; 0], "of {length} bytes");
    }
}
