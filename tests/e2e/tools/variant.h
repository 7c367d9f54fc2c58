/* Included before the balancer's source, this makes the other programs that tests need. */
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#ifdef VARIANT_unverifiable
/* The verifier wants the context here. */
#define bpf_xdp_adjust_head(ctx, delta) bpf_xdp_adjust_head(0, delta)
#elif defined(VARIANT_fast_only)
/* Its verdict shows whether a frame took the fast path: any other frame is aborted. */
#include "balancer/general.h"
#define balance_any(ctx) XDP_ABORTED
#else
/* Other instructions with the same effect, whatever the compiler. */
#define bpf_xdp_adjust_head(ctx, delta) (bpf_get_prandom_u32(), bpf_xdp_adjust_head(ctx, delta))
#endif
