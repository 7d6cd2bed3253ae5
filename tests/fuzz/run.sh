#!/bin/bash
# Runs fuzzers from the build directory, one at a time. What they find stays in tests/fuzz/work.
# Usage: run.sh check | soak [FUZZER]...
set -euo pipefail

mode=$1
shift
fuzzers=("$@")
((${#fuzzers[@]})) || fuzzers=(identify mount repair)
seed=${HINTFS_TEST_SEED:-1}
programs=$PWD/tests/fuzz
failed=0

# The sanitizer's fixed mappings can collide with a kernel's more random layouts.
launcher=()
if setarch -R true 2>/dev/null; then
	launcher=(setarch -R)
fi

mkdir -p "$programs"/work/{forged,identify}
cd "$programs/work"
"$programs/seeds"
echo "HINTFS_TEST_SEED=$seed"
for fuzzer in "${fuzzers[@]}"; do
	if [[ $fuzzer == identify ]]; then
		seeds=identify runs=20000 length=20481
	else
		seeds=forged runs=300 length=417
	fi
	corpus=$mode-$fuzzer
	limit=-max_total_time=${FUZZ_SECONDS:-600}
	if [[ $mode == check ]]; then
		limit=-runs=$runs
		rm -rf "$corpus"
	fi
	mkdir -p "$corpus"
	if "${launcher[@]}" "$programs/$fuzzer.fuzzer" "$limit" -seed="$seed" -max_len="$length" \
		-timeout=60 -malloc_limit_mb=256 -artifact_prefix="$fuzzer-" "$corpus" "$seeds" \
		>"$fuzzer.log" 2>&1; then
		echo "PASS: fuzz $fuzzer: $(grep '^Done' "$fuzzer.log")"
	else
		tail -n 60 "$fuzzer.log"
		echo "FAIL: fuzz $fuzzer: see $PWD/$fuzzer.log"
		failed=1
	fi
done
exit "$failed"
