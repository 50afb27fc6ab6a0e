//! What Roost changes in Lua 5.1.5. `src/lua/tests/guards.rs` tests each change.
//!
//! The quoted lines are Lua's: copyright 1994-2012 Lua.org, PUC-Rio, under the MIT license.

/// Replaces the one place in `file` that reads `old`.
pub struct Patch {
    pub file: &'static str,
    pub old: &'static str,
    pub new: &'static str,
}

pub const ALL: &[Patch] = &[
    // Bytecode is not verified, and can reach any memory. Every chunk is parsed as text.
    Patch {
        file: "ldo.c",
        old: "((c == LUA_SIGNATURE[0]) ? luaU_undump : luaY_parser)",
        new: "luaY_parser",
    },
    // CVE-2025-49844. Reading the first character can run the collector, so the chunk's name stays
    // on the stack while it is parsed.
    Patch {
        file: "lparser.c",
        old: "luaX_setinput(L, &lexstate, z, luaS_new(L, name));",
        new: "setsvalue2s(L, L->top, luaS_new(L, name));
              incr_top(L);
              luaX_setinput(L, &lexstate, z, rawtsvalue(L->top - 1));",
    },
    Patch {
        file: "lparser.c",
        old: "close_func(&lexstate);",
        new: "close_func(&lexstate); L->top--;",
    },
    // CVE-2025-46819. The length of a long bracket is an int, which is later doubled. No script's
    // source is as long as this bound.
    Patch {
        file: "llex.c",
        old: "count++;",
        new: r#"if (++count > (1 << 22)) luaX_lexerror(ls, "long bracket is too long", 0);"#,
    },
    // CVE-2025-46817. The least index must not overflow into the array. The other half of that
    // fault is in `unpack`, which `src/lua/tables.rs` replaces.
    Patch {
        file: "ltable.c",
        old: "cast(unsigned int, key-1) < cast(unsigned int, t->sizearray)",
        new: "1 <= key && key <= t->sizearray",
    },
    // Lua hashes at most 32 bytes of a string, so similar long strings take quadratic time. This
    // hashes the first 256 as Redis 7.2 does, which keeps the order of `pairs` the same, and the
    // rest eight at a time.
    Patch {
        file: "lstring.c",
        old: "size_t step = (l>>5)+1;  /* if string is too long, don't hash all its chars */",
        new: "unsigned long long word, tail = 0;",
    },
    Patch {
        file: "lstring.c",
        old: "for (l1=l; l1>=step; l1-=step)",
        new: "for (l1=l; l1>256; l1-=sizeof(word)) {
                memcpy(&word, str + l1 - sizeof(word), sizeof(word));
                tail = (tail ^ word) * 0x9e3779b97f4a7c15ULL;
                tail ^= tail >> 32;
              }
              h ^= cast(unsigned int, tail);
              for (; l1>0; l1--)",
    },
];
