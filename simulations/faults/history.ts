/** A file's content is a list of numbered blobs, such as "3,7". No file is the empty string. */
export type Value = string

/** A step without `endMs` failed or was cut off: it may take effect at any later time, or never. */
export type Step = { who: string; startMs: number; endMs?: number | undefined } & (
  | { kind: 'read'; value: Value; version: number }
  /** A put, or with the empty value a delete. `version` is the one that the acknowledgement gave. */
  | { kind: 'write'; value: Value; ifVersion?: number | undefined; version?: number | undefined }
  | { kind: 'append'; value: Value; version?: number | undefined }
  /** A write that was refused because the file was not at this version. */
  | { kind: 'conflict'; ifVersion: number }
)

/** A write that was never acknowledged made a version whose number nobody was told. */
interface Register {
  value: Value
  version: number | undefined
}

function after(file: Register, step: Step): Register | undefined {
  const mayBeAt = (version: number) => (file.version === undefined ? version > 0 : file.version === version)
  switch (step.kind) {
    case 'read':
      return file.value === step.value && mayBeAt(step.version) ? { ...file, version: step.version } : undefined
    case 'conflict':
      return file.version === step.ifVersion ? undefined : file
    case 'append':
      return file.value ? { value: `${file.value},${step.value}`, version: step.version } : undefined
    case 'write':
      if (step.ifVersion !== undefined && !mayBeAt(step.ifVersion)) return undefined
      return { value: step.value, version: step.value ? step.version : 0 }
  }
}

/**
 * Whether one file's steps can be put in an order that respects real time and explains every answer (Herlihy and Wing,
 * 1990). It is Wing and Gong's search with Lowe's memory of the states that were tried, and it never sees the log.
 */
export function isLinearizable(steps: readonly Step[]): boolean {
  const tried = new Set<string>()
  const search = (left: readonly number[], file: Register): boolean => {
    const deadlineMs = Math.min(...left.map((i) => steps[i]?.endMs ?? Number.POSITIVE_INFINITY))
    if (deadlineMs === Number.POSITIVE_INFINITY) return true
    const state = `${left} ${file.value} ${file.version}`
    if (tried.has(state)) return false
    tried.add(state)
    return left.some((i) => {
      const step = steps[i] as Step
      const next = step.startMs <= deadlineMs && after(file, step)
      return (
        next &&
        search(
          left.filter((other) => other !== i),
          next,
        )
      )
    })
  }
  return search([...steps.keys()], { value: '', version: 0 })
}
