import { Store } from './store.ts'

const storageKey = 'strew-token'

/** Unlike cookies, local storage belongs to one port. A browser may forbid it: then the token lasts for this tab. */
function withStorage<T>(work: (storage: Storage) => T): T | undefined {
  try {
    return work(localStorage)
  } catch {
    return undefined
  }
}

const stored = () => withStorage((storage) => storage.getItem(storageKey)) ?? undefined

export const session = new Store<{ token: string | undefined; refused: boolean }>({ token: stored(), refused: false })

/** Signs in with the token in an address, if it has one. */
export function signInWith(address: string): boolean {
  const [, token] = /#token=([\w-]+)/.exec(address) ?? []
  if (!token) return false
  withStorage((storage) => storage.setItem(storageKey, token))
  session.set({ token, refused: false })
  return true
}

export function signOut(refused: boolean): void {
  if (stored() === session.value.token) withStorage((storage) => storage.removeItem(storageKey))
  session.set({ token: undefined, refused })
}

addEventListener('storage', ({ key }) => {
  if (key === storageKey) session.set({ token: stored(), refused: false })
})
