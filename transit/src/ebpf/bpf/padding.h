/* Counts the wrong bits in a probe's padding, as `Lists::padding_errors` does. */
#pragma once

#include "packet.h"

#define DEFAULT_PATTERN 0xff00
#define MAX_PATTERN_LEN 64
/* The combined TLV has a count and a burst, and then sub-TLVs. */
#define COMBINED_LEN 8
#define SUB_TLV_HEADER_LEN 4
#define PATTERN_SUB_TLV 241
#define MIN_SUB_PATTERN_LEN 4
#define BLOCK_LEN 256
/* This is enough for 65,535 bytes with the shortest block, which is whole patterns. */
#define MAX_BLOCKS (65535 / (BLOCK_LEN - MAX_PATTERN_LEN) + 1)

#define WORD_LEN 8
#define STRIDE 128
#define MAX_QUICK_LEN 9216

/* What the TLVs say of the padding: the last of each type, and how many there are. */
struct padding {
	struct span value;
	struct span pattern;
	struct span combined;
	__u32 values;
	__u32 patterns;
	__u32 has_count;
};

/* Where there is no pattern TLV, the combined TLV gives the pattern: its first sub-TLV, or else the default. */
static __always_inline void read_combined(struct __sk_buff *skb, struct padding *padding)
{
	if (padding->patterns || padding->combined.len < COMBINED_LEN)
		return;
	if (padding->combined.len == COMBINED_LEN) {
		padding->has_count = true;
		return;
	}
	const __u8 *header = peek(skb, padding->combined.at + COMBINED_LEN, SUB_TLV_HEADER_LEN);

	if (!header || header[1] != PATTERN_SUB_TLV)
		return;
	__u32 len = be16_at(header + 2);
	if (len < MIN_SUB_PATTERN_LEN || COMBINED_LEN + SUB_TLV_HEADER_LEN + len > padding->combined.len)
		return;
	padding->pattern.at = padding->combined.at + COMBINED_LEN + SUB_TLV_HEADER_LEN;
	padding->pattern.len = len;
	padding->patterns = 1;
}

static __always_inline bool is_checked(const struct padding *padding)
{
	return padding->values == 1 && padding->patterns <= 1 && (padding->patterns | padding->has_count);
}

/* These buffers are in a map, because they do not fit on the stack. */
struct blocks {
	__u64 expected[BLOCK_LEN / 8];
	__u64 found[BLOCK_LEN / 8];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct blocks);
} BLOCKS SEC(".maps");

static __always_inline struct blocks *get_blocks(void)
{
	__u32 first = 0;

	return bpf_map_lookup_elem(&BLOCKS, &first);
}

/* Repeats the first `len` bytes of the expected block to its end. */
__noinline int repeat_pattern(__u32 len)
{
	struct blocks *blocks = get_blocks();

	if (!blocks)
		return 0;
	__u8 *bytes = (__u8 *)blocks->expected;
	for (__u32 at = 0; at < BLOCK_LEN; at++) {
		/* What passes the end falls into `found`, which is written later. */
		bytes[masked(at + len, 2 * BLOCK_LEN - 1)] = bytes[at];
	}
	return 0;
}

/* Takes up to `step` bytes from the front of `rest`, which starts with the pattern, and counts their wrong bits. */
__noinline int block_errors(struct __sk_buff *skb, struct span *rest, __u32 step)
{
	struct blocks *blocks = get_blocks();
	int wrong = 0;

	if (!blocks || !rest)
		return 0;
	__u32 at = rest->at, len = rest->len < step ? rest->len : step;
	rest->at += len;
	rest->len -= len;
	/* Whatever lies behind the bytes that are loaded then compares as right. */
	__builtin_memcpy(blocks->found, blocks->expected, BLOCK_LEN);
	if (bpf_skb_load_bytes(skb, at, blocks->found, masked(len - 1, BLOCK_LEN - 1) + 1))
		return 0;
	__u64 any = 0;
	for (int word = 0; word < BLOCK_LEN / 8; word++)
		any |= blocks->found[word] ^ blocks->expected[word];
	if (!any)
		return 0;
	/* Keeps the compiler from holding every word on the stack for this. */
	asm volatile("" ::: "memory");
#pragma nounroll
	for (int word = 0; word < BLOCK_LEN / 8; word++)
		wrong += __builtin_popcountll(blocks->found[word] ^ blocks->expected[word]);
	return wrong;
}

/* Whether the padding is whole patterns of two bytes. That takes half the reads of any other pattern. */
static __always_inline bool repeats_two_bytes(struct __sk_buff *skb, volatile struct padding *padding)
{
	const __u16 *pattern = (const __u16 *)peek(skb, padding->pattern.at, 2);

	if (!pattern)
		return false;
	__u64 expected = (padding->patterns ? *pattern : bpf_htons(DEFAULT_PATTERN)) * 0x0001000100010001ull;
	barrier_var(expected);
	for (__u32 done = 0; done < MAX_QUICK_LEN; done += STRIDE) {
		/* The last stride overlaps the one before. */
		__u32 last = padding->value.len - STRIDE;
		const __u64 *words = (const __u64 *)peek(skb, padding->value.at + (done < last ? done : last), STRIDE);
		__u64 wrong = 0;

		if (!words)
			return false;
#pragma unroll
		for (int word = 0; word < STRIDE / 8; word++)
			wrong |= words[word] ^ expected;
		barrier_var(wrong);
		if (wrong || done >= last)
			return !wrong;
	}
	return false;
}

/* What the start of the padding is compared with. */
enum comparison { WITH_PATTERN, WITH_ITSELF };

/* Compares the start of the padding with the pattern, or with the padding behind its first pattern.
 * That must have from `stride` to `max_len` bytes. */
static __always_inline bool is_equal(struct __sk_buff *skb, volatile struct padding *padding, enum comparison with,
				     __u32 stride, __u32 max_len)
{
#pragma nounroll
	for (__u32 done = 0; done < max_len; done += stride) {
		__u32 start = padding->value.at, pattern_len = padding->pattern.len;
		__u32 other = with == WITH_PATTERN ? padding->pattern.at : start + pattern_len;
		/* The last stride overlaps the one before. */
		__u32 last = (with == WITH_PATTERN ? pattern_len : padding->value.len - pattern_len) - stride;
		__u32 offset = done < last ? done : last;
		const __u64 *found = (const __u64 *)peek(skb, start + offset, stride);
		const __u64 *expected = (const __u64 *)peek(skb, other + offset, stride);
		__u64 wrong = 0;

		if (!found || !expected)
			return false;
#pragma unroll
		for (int word = 0; word < STRIDE / WORD_LEN; word++) {
			if (word < stride / WORD_LEN)
				wrong |= found[word] ^ expected[word];
			/* Keeps the compiler from holding every word on the stack. */
			barrier_var(wrong);
		}
		if (wrong || done >= last)
			return !wrong;
	}
	return false;
}

static __always_inline bool starts_with_pattern(struct __sk_buff *skb, volatile struct padding *padding)
{
	if (padding->pattern.len >= WORD_LEN)
		return is_equal(skb, padding, WITH_PATTERN, WORD_LEN, MAX_PATTERN_LEN);
	const __u64 *found = (const __u64 *)peek(skb, padding->value.at, WORD_LEN);
	const __u64 *expected = (const __u64 *)peek(skb, padding->pattern.at, WORD_LEN);

	/* The shift drops the bytes behind the pattern. */
	return found && expected && !((*found ^ *expected) << masked(8 * (WORD_LEN - padding->pattern.len), 63));
}

/* A quick check of padding in the linear part: it starts with its pattern, and equals itself shifted by
 * the pattern's length. False means only that the bits have to be counted. */
static __always_inline bool is_intact(struct __sk_buff *skb, volatile struct padding *padding)
{
	if ((!padding->patterns || padding->pattern.len == 2) && padding->value.len % 2 == 0 &&
	    padding->value.len >= STRIDE)
		return repeats_two_bytes(skb, padding);
	if (!padding->pattern.len || padding->value.len < padding->pattern.len + WORD_LEN ||
	    !starts_with_pattern(skb, padding))
		return false;
	if (padding->value.len < padding->pattern.len + STRIDE)
		return is_equal(skb, padding, WITH_ITSELF, WORD_LEN, STRIDE);
	return is_equal(skb, padding, WITH_ITSELF, STRIDE, MAX_QUICK_LEN);
}

/* This uses up `padding->value`. */
__noinline int count_wrong_bits(struct __sk_buff *skb, struct padding *padding)
{
	if (!padding)
		return 0;
	struct blocks *blocks = get_blocks();
	__u32 len = padding->patterns ? padding->pattern.len : 2;
	if (!blocks || !len || len > MAX_PATTERN_LEN)
		return 0;
	*(__be16 *)blocks->expected = bpf_htons(DEFAULT_PATTERN);
	if (padding->patterns &&
	    bpf_skb_load_bytes(skb, padding->pattern.at, blocks->expected, masked(len - 1, MAX_PATTERN_LEN - 1) + 1))
		return 0;
	repeat_pattern(len);

	__u32 step = BLOCK_LEN - BLOCK_LEN % len;
	int wrong = 0;
#pragma nounroll
	for (int block = 0; block < MAX_BLOCKS && padding->value.len; block++)
		wrong += block_errors(skb, &padding->value, step);
	return wrong;
}

/* Returns the number of wrong bits. As a global function, its loops are verified only once. */
__noinline int padding_errors(struct __sk_buff *skb, struct padding *padding)
{
	return !padding || is_intact(skb, padding) ? 0 : count_wrong_bits(skb, padding);
}
