import { Store } from './store.ts'

const storageKey = 'strew-token'

/** Unlike cookies, local storage belongs to one port. A browser may forbid it: then a sign-in lasts for this tab. */
function withStorage<T>(work: (storage: Storage) => T): T | undefined {
  try {
    return work(localStorage)
  } catch {
    return undefined
  }
}

const stored = () => withStorage((storage) => storage.getItem(storageKey)) ?? undefined

export const session = new Store<{ secret: string | undefined; refused: boolean }>({ secret: stored(), refused: false })

/** Signs in with the sign-in secret in an address, if it has one. */
export function signInWith(address: string): boolean {
  const [, secret] = /#token=([\w-]+)/.exec(address) ?? []
  if (!secret) return false
  withStorage((storage) => storage.setItem(storageKey, secret))
  session.set({ secret, refused: false })
  return true
}

export function signOut(refused: boolean): void {
  if (stored() === session.value.secret) withStorage((storage) => storage.removeItem(storageKey))
  session.set({ secret: undefined, refused })
}

addEventListener('storage', ({ key }) => {
  if (key === storageKey) session.set({ secret: stored(), refused: false })
})
