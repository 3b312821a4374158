import * as z from 'zod'
import type { Clock } from '../platform/clock.ts'
import { parseDuration } from '../platform/quantities.ts'
import { printable } from '../platform/terminal.ts'

const maxProblems = 10_000
const maxTextLength = 2000
/** One cause can strike every vault at once. The rest of a kind wait until one of these is over. */
const maxOpenOfAKind = 20
/** How long a problem must stay away to be over. That grows each time that it returns within `memoryMs`. */
const firstCalmMs = parseDuration('5m')
const calmGrowth = 4
const memoryMs = parseDuration('1d')
/** A problem from an earlier run that nothing speaks of in this one, such as that of a vault which is gone. */
const unmentionedMs = parseDuration('2d')

const problemSchema = z.object({
  key: z.string(),
  text: z.string(),
  /** `brewing`: it has not lasted long enough to need a human. `over`: it is remembered in case it returns. */
  stage: z.enum(['brewing', 'open', 'over']),
  /** When it began, or when it was over. */
  sinceMs: z.number(),
  /** When it is over, unless it is raised again. */
  endsAtMs: z.number().optional(),
  /** How long it had to stay away when it was last open. */
  calmMs: z.number().min(0).max(memoryMs),
  /** The hooks that have heard of it, and not yet of its end. */
  told: z.array(z.string()),
})
type Problem = z.infer<typeof problemSchema>
const savedSchema = z.object({ problems: z.array(problemSchema).max(maxProblems) })

export interface News {
  state: 'problem' | 'over' | 'test'
  key: string
  text: string
}

const kindOf = (key: string) => key.split('/')[0]
/** A reason may quote another machine, and goes on to terminals and environment variables. */
const oneLine = (text: string) => printable(text.replace(/\s*\n\s*/g, ' ')).slice(0, maxTextLength)

/** What needs a human, and which hook has heard of it. Times are the wall clock's, since they outlast the process. */
export class Problems {
  /** Grows with each change that is worth saving. */
  revision = 0
  readonly #clock: Pick<Clock, 'now'>
  readonly #all = new Map<string, Problem>()

  constructor(clock: Pick<Clock, 'now'>) {
    this.#clock = clock
  }

  #revise(problem: Problem, changes: Partial<Problem>): void {
    Object.assign(problem, changes)
    this.revision++
  }

  /** Returns whether it has lasted for `afterMs`. */
  raise(key: string, text: string, afterMs: number): boolean {
    const nowMs = this.#clock.now()
    const problem = this.#all.get(key) ?? { key, text, stage: 'over', sinceMs: nowMs, calmMs: 0, told: [] }
    if (this.#all.size < maxProblems) this.#all.set(key, problem)
    problem.text = oneLine(text)
    if (problem.stage === 'over' || problem.sinceMs > nowMs) {
      this.#revise(problem, { stage: problem.stage === 'open' ? 'open' : 'brewing', sinceMs: nowMs })
    }
    if (problem.endsAtMs !== undefined) this.#revise(problem, { endsAtMs: undefined })
    if (problem.stage === 'open') return true
    if (nowMs - problem.sinceMs < afterMs) return false
    const alike = this.#all.values().filter((other) => other.stage === 'open' && kindOf(other.key) === kindOf(key))
    if (alike.drop(maxOpenOfAKind - 1).next().done) {
      this.#revise(problem, { stage: 'open', calmMs: Math.min(memoryMs, calmGrowth * problem.calmMs || firstCalmMs) })
    }
    return true
  }

  clear(key: string): void {
    const problem = this.#all.get(key)
    if (!problem || problem.stage === 'over') return
    if (problem.stage === 'brewing') this.#end(problem)
    else this.#endWithin(problem, problem.calmMs)
  }

  #endWithin(problem: Problem, delayMs: number): void {
    const endsAtMs = this.#clock.now() + delayMs
    if (endsAtMs < (problem.endsAtMs ?? Infinity)) this.#revise(problem, { endsAtMs })
  }

  #end(problem: Problem): void {
    this.#revise(problem, { stage: 'over', sinceMs: this.#clock.now(), endsAtMs: undefined })
  }

  /** Ends and forgets what is due. */
  age(): void {
    const nowMs = this.#clock.now()
    for (const problem of this.#all.values()) {
      const { key, stage, sinceMs, endsAtMs = Infinity } = problem
      if (endsAtMs <= nowMs) this.#end(problem)
      else if (stage === 'over' && Math.abs(nowMs - sinceMs) > memoryMs) this.#all.delete(key)
    }
  }

  /** The first thing that this hook has yet to hear. */
  newsFor(hook: string): News | undefined {
    const problem = this.#all.values().find(({ stage, told }) => stage === (told.includes(hook) ? 'over' : 'open'))
    return problem && { state: problem.stage === 'open' ? 'problem' : 'over', key: problem.key, text: problem.text }
  }

  markTold(hook: string, { key, state }: News): void {
    const problem = this.#all.get(key)
    if (!problem) return
    const others = problem.told.filter((one) => one !== hook)
    this.#revise(problem, { told: state === 'problem' ? [...others, hook] : others })
  }

  save(): string {
    return JSON.stringify({ problems: [...this.#all.values()] })
  }

  /** Takes over what an earlier run saved, or returns false if that is damaged. */
  restore(saved: string): boolean {
    let problems: Problem[]
    try {
      problems = savedSchema.parse(JSON.parse(saved)).problems
    } catch {
      return false
    }
    for (const problem of problems) {
      this.#all.set(problem.key, problem)
      if (problem.stage !== 'over') this.#endWithin(problem, unmentionedMs)
    }
    return true
  }
}
