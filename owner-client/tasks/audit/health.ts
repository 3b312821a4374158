/** `degraded`: something is lost, short or unchecked, and all can still be read. `unreadable`: not all can, just now. */
export type Health = 'healthy' | 'degraded' | 'unreadable'

export function worstOf(healths: readonly Health[]): Health {
  return healths.includes('unreadable') ? 'unreadable' : healths.includes('degraded') ? 'degraded' : 'healthy'
}

export const counted = (count: number, noun: string) => `${count} ${noun}${count === 1 ? '' : 's'}`
