import type { Dice } from './dice.ts'
import type { Seats } from './healing.ts'
import { sum } from './statistics.ts'

const never = Number.POSITIVE_INFINITY

interface Seat {
  /** `never` while its server is up. */
  downSince: number
  /** When its server next goes away, or comes back. */
  turnsAt: number
  diesAt: number
  hasShare: boolean
}

const isUp = (seat: Seat) => seat.downSince === never

/** One vault's key servers, followed event by event under the rules by which they replace each other. */
class Life {
  events = 0
  readonly #rules: Seats
  readonly #dice: Dice
  readonly #absenceRate: number
  #seats: Seat[]
  #now = 0
  #restsUntil = 0
  /** When the change that is under way ends. */
  #changeAt = never

  constructor(rules: Seats, dice: Dice) {
    this.#rules = rules
    this.#dice = dice
    this.#absenceRate = sum(rules.absences.map(({ rate }) => rate))
    this.#seats = Array.from({ length: rules.m }, () => this.#newcomer())
  }

  #after(rate: number): number {
    return this.#now + this.#dice.wait(rate)
  }

  #newcomer(): Seat {
    const [turnsAt, diesAt] = [this.#after(this.#absenceRate), this.#after(this.#rules.loss)]
    return { downSince: never, turnsAt, diesAt, hasShare: true }
  }

  #turn(seat: Seat): void {
    if (!isUp(seat)) {
      Object.assign(seat, { downSince: never, turnsAt: this.#after(this.#absenceRate) })
      return
    }
    let draw = this.#dice.uniform() * this.#absenceRate
    const cause = this.#rules.absences.find(({ rate }) => {
      draw -= rate
      return draw < 0
    })
    Object.assign(seat, { downSince: this.#now, turnsAt: cause ? this.#after(1 / cause.years) : this.#now })
  }

  /** From when a change is wanted, and the seats that it would replace now. Without t dealers, there is none. */
  #plan(): { from: number; leaving: Seat[] } {
    const { t, grace, spareTime } = this.#rules
    const sound = this.#seats.filter((seat) => isUp(seat) && seat.hasShare).length
    if (sound < t || sound === this.#seats.length) return { from: never, leaving: [] }
    const dueAt = (seat: Seat) => Math.max(seat.downSince + grace + spareTime, sound > t ? this.#restsUntil : 0)
    const down = this.#seats.filter((seat) => !isUp(seat)).sort((a, b) => a.downSince - b.downSince)
    const overdue = down.filter((seat) => dueAt(seat) <= this.#now)
    const someoneIsBehind = sound + down.length < this.#seats.length
    return {
      from: someoneIsBehind ? this.#now : Math.max(this.#now, Math.min(...down.map(dueAt))),
      leaving: sound > t ? overdue.slice(0, 1) : overdue,
    }
  }

  #change(): void {
    const { from, leaving } = this.#plan()
    this.#changeAt = never
    if (from > this.#now) return
    if (leaving.length > 0) this.#restsUntil = this.#now + this.#rules.grace
    this.#seats = this.#seats.map((seat) => (leaving.includes(seat) ? this.#newcomer() : seat))
    for (const seat of this.#seats) seat.hasShare = isUp(seat)
  }

  isLockedWithin(years: number): boolean {
    for (; ; this.events++) {
      const startAt = this.#changeAt === never ? this.#plan().from : never
      const nextOf = (seat: Seat) => Math.min(seat.turnsAt, seat.diesAt)
      const seat = this.#seats.reduce((a, b) => (nextOf(b) < nextOf(a) ? b : a))
      this.#now = Math.min(nextOf(seat), startAt, this.#changeAt)
      if (this.#now >= years) return false
      if (this.#now === this.#changeAt) this.#change()
      else if (this.#now === startAt) this.#changeAt = this.#now + this.#rules.changeTime
      else if (this.#now === seat.turnsAt) this.#turn(seat)
      else {
        const downSince = Math.min(seat.downSince, this.#now)
        Object.assign(seat, { downSince, turnsAt: never, diesAt: never, hasShare: false })
        if (this.#seats.filter(({ hasShare }) => hasShare).length < this.#rules.t) return true
      }
    }
  }
}

/** Follows `maxVaults` vaults, or fewer once they have taken `maxEvents`, and counts those that end up locked. */
export function sampleLockouts(seats: Seats, years: number, dice: Dice, maxVaults: number, maxEvents: number) {
  let [vaults, locked, events] = [0, 0, 0]
  for (; vaults < maxVaults && events < maxEvents; vaults++) {
    const life = new Life(seats, dice)
    if (life.isLockedWithin(years)) locked++
    events += life.events
  }
  return { vaults, locked }
}
