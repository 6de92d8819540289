#!/bin/bash
# A survey on Slurm: one job tunes, an array measures the shards, and a last job merges them.
#
#   ./slurm.sh submit     from the folder that holds tiles.txt and, if you have one, survey.yaml
#
# After a failure, submit again: finished shards are skipped, and unfinished ones resume.
#
#SBATCH --job-name=shapedecon
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=600M
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

# Set these here, or in the environment of `submit`.
: "${SHARDS:=100}"
: "${TILES:=tiles.txt}"
: "${CONFIG:=survey.yaml}"
: "${OUT:=out}"
: "${SHAPEDECON:=shapedecon}"
plan=$OUT/plan.yaml

# exec lets Slurm's signals reach shapedecon, which takes its number of workers from the allocation.
case ${1:-} in
submit)
    mkdir -p "$OUT/logs"
    # With several clusters, --parsable prints ID;CLUSTER.
    queue() { sbatch --parsable --kill-on-invalid-dep=yes "$@" | cut -d ';' -f 1; }
    tune=$(queue --output="$OUT/logs/tune.log" "$0" tune)
    array=$(queue --output="$OUT/logs/measure-%a.log" --dependency="afterok:$tune" \
        --array="0-$((SHARDS - 1))" "$0" measure)
    merge=$(queue --output="$OUT/logs/merge.log" --dependency="afterok:$array" --cpus-per-task=1 "$0" merge)
    echo "jobs $tune (tune), $array (measure) and $merge (merge)"
    ;;
tune)
    options=(--list "$TILES" --skip-unreadable --output "$plan")
    if [[ $CONFIG != survey.yaml || -e $CONFIG ]]; then
        options+=(--config "$CONFIG")
    fi
    exec "$SHAPEDECON" tune "${options[@]}"
    ;;
measure)
    exec "$SHAPEDECON" measure --plan "$plan" --shard "$SLURM_ARRAY_TASK_ID/$SHARDS" \
        --output "$OUT/parts/$SLURM_ARRAY_TASK_ID-of-$SHARDS.fits"
    ;;
merge)
    exec "$SHAPEDECON" merge --plan "$plan" "$OUT"/parts/*-of-"$SHARDS".fits \
        --output "$OUT/catalog.fits" --summary "$OUT/summary.json"
    ;;
*)
    echo "usage: $0 submit" >&2
    exit 2
    ;;
esac
