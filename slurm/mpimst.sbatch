#!/usr/bin/env bash
# sbatch --nodes=N {--exclusive | --ntasks=P} slurm/mpimst.sbatch INPUT... -o OUT [options of mpimst run]
# sbatch ... slurm/mpimst.sbatch dedup INPUT... --distance T -o FILE [options of mpimst dedup]
# Submit it from an environment in which mpimst is on the PATH. Each rank's budget follows --mem or --mem-per-cpu.
#SBATCH --job-name=mpimst
#SBATCH --output=mpimst-%j.log
#SBATCH --open-mode=append
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --requeue

# ---- Your site's settings: an account or partition as further #SBATCH lines, then any modules. ----
##SBATCH --account=my-project
# module load mpich
# ----

set -u
most_restarts=10
restarts=${SLURM_RESTART_COUNT:-0}

# An input of a run may be named dedup too, but a run has no --distance.
command=run
last_headline='^tree weight'
if [ "${1:-}" = dedup ] && { [ ! -e dedup ] || printf '%s\n' "$@" | grep -qE '^--distance(=|$)'; }; then
  command=dedup
  last_headline='^written'
  shift
fi
[ "$restarts" = 0 ] || [ "$command" = dedup ] || set -- --resume "$@"

# One task of an array has the whole array's id as its own.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}

# Prints those of its folders that are on a disk of this node, and take a file. A tmpfs is memory, and counts to --mem.
local_disks() {
  for folder; do
    case $(stat --file-system --format %T -- "$folder") in
      '' | tmpfs | ramfs | nfs* | lustre | gpfs | fhgfs | ceph | panfs | cifs | smb* | afs | fuse*) continue ;;
    esac
    file=$(mktemp --tmpdir="$folder") || continue
    echo test > "$file" && echo "$folder"
    rm -f -- "$file"
  done 2> /dev/null
}

# Without a --scratch of the user's, offer the first such folder that every node has. The run uses it only if it does
# not fit its memory. But it refuses a folder that it cannot write to, so in any doubt none is offered.
if ! printf '%s\n' "$@" | grep -qE '^--scratch(=|$)'; then
  mapfile -t folders < <(printf '%s\n' "${SLURM_TMPDIR:-}" "${TMPDIR:-}" /tmp | awk '/^\// && !seen[$0]++')
  if [ "$SLURM_JOB_NUM_NODES" = 1 ]; then
    found=$(local_disks "${folders[@]}")
  else
    found=$(timeout 60 srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 \
      --mpi=none "$BASH" -c "$(declare -f local_disks); local_disks \"\$@\"" - "${folders[@]}" < /dev/null 2> /dev/null)
  fi
  for folder in "${folders[@]}"; do
    if [ "$(grep -cxF -- "$folder" <<< "$found")" = "$SLURM_JOB_NUM_NODES" ]; then
      set -- --scratch "$folder" "$@"
      break
    fi
  done
fi

# SLURM's CPUs are hardware threads: all those of a core, or under --hint=nomultithread or --threads-per-core fewer.
threads=$(($(sinfo --noheader --exact --nodes "$SLURMD_NODENAME" --format '%c / (%X * %Y)' | head -n 1)))
[ "${SLURM_THREADS_PER_CORE:-$threads}" -ge "$threads" ] || threads=$SLURM_THREADS_PER_CORE
[ "$threads" -gt 0 ] || threads=1

# Count a rank for each core, or for each --cpus-per-task. The nodes' CPUs come in the form 8(x2),4.
all_ranks=0
places=
for group in ${SLURM_JOB_CPUS_PER_NODE//,/ }; do
  read -r cpus nodes <<< "${group//[(x)]/ }"
  if [ "${SLURM_CPUS_PER_TASK:-1}" -gt 1 ]; then
    on_node=$((cpus / SLURM_CPUS_PER_TASK))
  else
    on_node=$(((cpus + threads - 1) / threads))
  fi
  all_ranks=$((all_ranks + on_node * ${nodes:-1}))
  places+=,$on_node${nodes:+(x$nodes)}
done

# That many run, unless --ntasks says otherwise. But with either option for threads, sbatch may make up an --ntasks
# of its own: the nodes times the threads of one core.
ranks=${SLURM_NTASKS:-0}
made_up=$((SLURM_JOB_NUM_NODES * ${SLURM_THREADS_PER_CORE:-0}))
if [ "$ranks" = "$made_up" ] && [ "$ranks" -lt "$all_ranks" ] && [ -z "${SLURM_NTASKS_PER_NODE:-}" ]; then
  ranks=0
fi
if [ "$ranks" = 0 ]; then
  ranks=$all_ranks
  export SLURM_TASKS_PER_NODE=${places#,}  # from which the launcher places them
fi

# Either signal goes on as USR1, since Open MPI's launcher would answer TERM by killing the ranks.
signalled=
trap 'signalled=1; kill -USR1 $! 2> /dev/null' USR1 TERM
[ "$command" = run ] || trap : USR1  # dedup has no checkpoints, so it goes on for as long as it may

# --ranks becomes the launcher of the MPI library in use, which spreads over the allocation and ends with any rank.
summary=$(mktemp) || exit
trap 'rm -f "$summary"' EXIT
mpimst "$command" --ranks "$ranks" "$@" > "$summary" &
while kill -0 $! 2> /dev/null; do wait $!; done  # a trap cuts a wait short
wait $!
code=$?
cat "$summary"

# Open MPI's launcher may exit with 0 after it has lost a host. A run that has finished prints its summary.
if [ "$code" = 0 ] && ! grep -q "$last_headline" "$summary"; then
  advice=$([ "$command" = dedup ] || echo " with --resume")
  echo "mpimst: error: the launcher ended before the run did. Submit it again$advice" >&2
  code=1
fi

# A signal in the first moments ends a launcher before the ranks can answer it.
case $code in 0 | 2 | 3) ;; *) [ -z "$signalled" ] || code=75 ;; esac
# A job that was cancelled gets TERM too, but is not running by then.
if [ "$code" = 75 ] && [ "$command" = run ] && [ "$(squeue --noheader --jobs "$job" --format %T)" = RUNNING ]; then
  if [ "$restarts" -lt "$most_restarts" ]; then
    echo "mpimst: requeueing job $job" >&2
    scontrol requeue "$job" && exit 75
  fi
  echo "mpimst: not requeued, after $restarts restarts. Submit it again with --resume and a longer --time" >&2
fi
exit "$code"
