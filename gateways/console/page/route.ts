import { signInWith } from './session.ts'
import { Store } from './store.ts'

export const tabs = ['files', 'network', 'members', 'links'] as const
export type Tab = (typeof tabs)[number]

/** Where the user is. It is kept in the address's fragment, which reaches no server. */
export interface Route {
  vault?: string | undefined
  tab?: Tab | undefined
  folder?: string | undefined
  file?: string | undefined
  search?: string | undefined
}

function read(): Route {
  if (signInWith(location.hash)) history.replaceState(null, '', location.pathname)
  const { vault, tab, folder, file, search } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)))
  return { vault, tab: tabs.find((known) => known === tab), folder, file, search }
}

export const route = new Store(read())
addEventListener('hashchange', () => route.set(read()))

export const hrefOf = (to: Route) => `#${new URLSearchParams(Object.entries(to).filter(([, value]) => value))}`

export function go(to: Route, { replace = false } = {}): void {
  history[replace ? 'replaceState' : 'pushState'](null, '', hrefOf(to))
  route.set(read())
}
