#!/bin/bash
# Submit the participant level as a Slurm job array, and the group level to follow it.
#
#   submit_slurm.sh BIDS_DIR OUTPUT_DIR [fmrilica options]
#
# FMRILICA    The command, such as "apptainer run --no-eval -B /data fmrilica.sif" (default: fmrilica).
# SUBJECTS    A file with one subject per line (default: every sub-* folder of BIDS_DIR).
# CPUS, MEM, TIME    The resources of each job (default: 2, 8G and 4:00:00).
# MAX_TASKS   The largest size of the array. More subjects than that share tasks (default: 1000).
# Set a partition or an account with Slurm's own SBATCH_PARTITION and SBATCH_ACCOUNT.
# With --dual-regression or --compare, a second array regresses the subjects on the group's maps.
set -euo pipefail

if (($# < 2)); then
    sed -n '2,11s/^# \?//p' "$0" >&2
    exit 2
fi
bids=$(realpath "$1") output=$(realpath -m "$2")
shift 2
read -ra command <<<"${FMRILICA:-fmrilica}"

if [[ -n ${SUBJECTS:-} ]]; then
    labels=$(tr -d '\r' <"$SUBJECTS" | awk NF)
else
    labels=$(find -L "$bids" -mindepth 1 -maxdepth 1 -type d -name 'sub-*' -printf '%f\n' | sort)
fi
if [[ -z $labels ]]; then
    echo "No subjects in ${SUBJECTS:-$bids}. Give a dataset's top folder." >&2
    exit 18
fi
mkdir -p "$output/logs"
list=$(mktemp "$output/logs/subjects-XXXXXX.txt")
echo "$labels" >"$list"
count=$(wc -l <"$list")
tasks=$((count < ${MAX_TASKS:-1000} ? count : ${MAX_TASKS:-1000}))

# Paths and options reach the jobs as arguments, never as part of a script's text.
submit() {
    sbatch --parsable --cpus-per-task="${CPUS:-2}" --mem="${MEM:-8G}" --time="${TIME:-4:00:00}" \
        --output="${output//%/%%}/logs/slurm-%x-%j.out" "$@" | cut -d';' -f1
}
submit_array() {
    submit --array="0-$((tasks - 1))" "$@"
}
# afterany, because one bad subject should not hold up the rest. The group level names the missing.
submit_group() {
    submit --job-name=fmrilica-group --dependency="afterany:$1" /dev/stdin \
        "${command[@]}" "$bids" "$output" group "${@:2}" <<'SCRIPT'
#!/bin/bash
exec "$@"
SCRIPT
}
# Sets `kept` to the options, without the flags that match a pattern and their values.
without() {
    local option keep=true
    kept=()
    for option in "${@:2}"; do
        if [[ $option == -* ]]; then
            [[ ${option//_/-} =~ ^--($1)(=|$) ]] && keep=false || keep=true
        fi
        if $keep; then kept+=("$option"); fi
    done
}

last=$(submit_array --job-name=fmrilica /dev/stdin "$list" "$tasks" \
    "${command[@]}" "$bids" "$output" participant "$@" <<'SCRIPT'
#!/bin/bash
mapfile -t mine < <(awk -v n="$2" -v i="$SLURM_ARRAY_TASK_ID" '(NR - 1) % n == i' "$1")
exec "${@:3}" --participant-label "${mine[@]}"
SCRIPT
)
echo "Submitted the participant level as job array $last. Number of subjects: $count."

without 'dual-regression|compare|covariates|family' "$@"
if ((${#kept[@]} < $#)) && [[ " $* " != *" --networks"* ]]; then
    last=$(submit_group "$last" "${kept[@]}")
    without 'methods|labels|task-id|denoise.*' "${kept[@]}"
    # What fails here is left to the last group job, which tries again and says why.
    last=$(submit_array --job-name=fmrilica-dual --dependency="afterany:$last" /dev/stdin \
        "$list" "$tasks" "$output" "${command[@]}" "$bids" "$output" participant "${kept[@]}" <<'SCRIPT'
#!/bin/bash
mapfile -t mine < <(awk -v n="$2" -v i="$SLURM_ARRAY_TASK_ID" '(NR - 1) % n == i' "$1")
for matching in "$3"/group/task-*_matching.json; do
    name=${matching##*/task-}
    "${@:4}" --networks "${matching%matching.json}components.nii.gz" --task-id "${name%%_*}" \
        --participant-label "${mine[@]}"
done
SCRIPT
    )
    echo "Submitted the matching, and the dual regressions as job array $last."
fi
last=$(submit_group "$last" "$@")
echo "Submitted the group level as job $last."
