/* Groups functions by words in their mangled names; build.rs says why. A name that no longer matches costs only memory. */
SECTIONS {
    .text.cold : {
        /* What a running agent has no use for, unless it is asked. */
        *(.text.*tunhop3sim* .text.*tunhop..sim*)
        *(.text.*tunhop3lab* .text.*tunhop..lab*)
        *(.text.*plotters*)
        *(.text.*indicatif* .text.*7console* .text.*comfy_table* .text.*unicode_*)
        *(.text.*clap_complete* .text.*clap_mangen*)
        *(.text.*gimli* .text.*addr2line* .text.*miniz* .text.*rustc_demangle*)
        *(.text.*10reconciler* .text.*..reconciler* .text.*privileged_helper6server* .text.*names_job* .text.*nftables*)
        *(.text.*tunhop5plain* .text.*tunhop..plain* .text.*agent6bridge* .text.*agent..bridge*)
        *(.text.*agent4http* .text.*agent..http* .text.*hyper* .text.*4http* .text.*http..* .text.*httparse*)
        *(.text.*6doctor* .text.*..doctor*)
        *(.text.*port_mapping*)
        *(.text.*forward9multicast* .text.*forward..multicast*)
        *(.text.*fast_socks5*)
        *(.text.*simple_dns*)
        *(.text.*tunhop3tcp* .text.*tunhop..tcp*)
        /* libaegis's streams and MACs. */
        *(.text.state_* .text.stream .text.stream_xor .text.*crypt_unauthenticated)
        /* The standard library sorts up to 20 items without these. */
        *(.text.*slice4sort6stable* .text.*slice4sort8unstable* .text.*small_sort* .text.*sort?_stable* .text.*median3_rec*)
        /* What it uses only in part. */
        *(.text.*augment_subcommands* .text.*augment_args*)
        *(.text.*tunhop3cli* .text.*tunhop..cli*)
        *(.text.*tunhop5stack* .text.*tunhop..stack*)
        *(.text.*tunhop6config* .text.*tunhop..config*)
        *(.text.*clap_builder*)
        *(.text.*serde_yaml* .text.*unsafe_libyaml*)
        *(.text.*netlink_packet*)
        *(.text.*serde_json*)
    }
} INSERT AFTER .text;
