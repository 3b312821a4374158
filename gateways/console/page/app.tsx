import { useEffect, useRef } from 'preact/hooks'
import type { VaultView } from '../api.ts'
import { Dialogs, showDialog } from './dialog.tsx'
import { Files } from './files/files.tsx'
import { UploadTray } from './files/upload-tray.tsx'
import { capitalised, counted, shortUser } from './format.ts'
import { call, useCall, useLoaded } from './gateway.ts'
import { Icon, type IconName, Logo } from './icon.tsx'
import { Links } from './links.tsx'
import { Members } from './members.tsx'
import { Network } from './network/network.tsx'
import { NewVault } from './new-vault.tsx'
import { Await, Badge, Button, CopyButton, Empty, Name } from './parts.tsx'
import { go, hrefOf, type Route, route, type Tab, tabs } from './route.ts'
import { signOut } from './session.ts'
import { useStore } from './store.ts'
import { Toasts } from './toasts.tsx'

const vaultsEveryMs = 60_000
const tabIcons: Record<Tab, IconName> = { files: 'folder', network: 'network', members: 'members', links: 'link' }

const newVault = () => showDialog(<NewVault />)

function Sidebar(props: { vaults: VaultView[]; chosen: VaultView | undefined; tab: Tab; user: string | undefined }) {
  const { vaults, chosen, tab, user } = props
  return (
    <aside class="sidebar" aria-label="Vaults and account">
      <div class="brand">
        <Logo />
        Strew
      </div>
      <div class="sidebar-heading">
        <h2>Vaults</h2>
        <Button icon="plus" label="New vault" look="quiet" onPress={newVault} />
      </div>
      <nav aria-label="Vaults">
        {vaults.map(({ id, label, role }) => (
          <a key={id} href={hrefOf({ vault: id, tab })} aria-current={id === chosen?.id}>
            <Icon name={role === 'owner' ? 'vault' : 'members'} />
            <Name text={label} />
          </a>
        ))}
      </nav>
      <div class="identity">
        {user && (
          <>
            <span class="who">
              You
              <code>{shortUser(user)}</code>
            </span>
            <CopyButton text={user} label="Copy your user ID" look="quiet" />
          </>
        )}
        <Button icon="signOut" label="Sign out" look="quiet" onPress={() => signOut(false)} />
      </div>
    </aside>
  )
}

function Heading({ vault, tab, here }: { vault: VaultView | undefined; tab: Tab; here: Route }) {
  return (
    <header class="heading">
      <div class="title">
        <h1>
          <Name text={vault?.label ?? 'Strew'} />
        </h1>
        {vault && vault.role !== 'owner' && <Badge>You are a {vault.role}</Badge>}
        {vault && (
          <p>
            Any {vault.k} of {counted(vault.n, 'piece')} rebuild it. {vault.threshold} of{' '}
            {counted(vault.keyServers.length, 'key server')} open it.
          </p>
        )}
      </div>
      <nav class="tabs" aria-label="Sections">
        {tabs.slice(0, vault ? undefined : 2).map((name) => (
          <a key={name} href={hrefOf({ ...here, vault: vault?.id, tab: name })} aria-current={name === tab}>
            <Icon name={tabIcons[name]} />
            {capitalised(name)}
          </a>
        ))}
      </nav>
    </header>
  )
}

function NoVault({ missing }: { missing: boolean }) {
  return missing ? (
    <Empty icon="vault" title="That vault is not here">
      <p>It was removed, or it is no longer shared with you.</p>
      <Button label="Show my vaults" onPress={() => go({})} />
    </Empty>
  ) : (
    <Empty icon="vault" title="Make your first vault">
      <p>Its files are encrypted on this machine and strewn over the peers, none of which can read them.</p>
      <Button icon="plus" label="Make a vault" look="primary" onPress={newVault} />
    </Empty>
  )
}

/** The vaults. One that the last list lacks, such as a new one, is looked for before it is called missing. */
function useVaults(wanted: string | undefined) {
  const loaded = useLoaded(wanted ?? '', (signal) => call('vaults', {}, signal), vaultsEveryMs)
  const last = useRef<VaultView[] | undefined>(undefined)
  last.current = loaded.value ?? last.current
  return { loaded, vaults: last.current ?? [] }
}

export function App() {
  const here = useStore(route)
  const { value: overview } = useCall('overview', {}, vaultsEveryMs)
  const { loaded, vaults } = useVaults(here.vault)
  const vault = vaults.find(({ id }) => id === (here.vault ?? id))
  const tab = here.tab ?? 'files'
  const user = overview?.user
  useEffect(() => {
    document.title = vault ? `${vault.label} · Strew` : 'Strew'
    // Pinned in the address, so that a newly shared vault that sorts first does not take this one's place.
    if (vault && !here.vault) go({ ...here, vault: vault.id }, { replace: true })
  }, [vault?.id, here.vault])

  const section = () => {
    if (tab === 'network') return <Network key={vault?.id} vault={vault} here={here} />
    if (!vault) {
      return (
        <section class="pane">
          <Await loaded={loaded}>{() => <NoVault missing={here.vault !== undefined} />}</Await>
        </section>
      )
    }
    if (tab === 'members') return <Members key={vault.id} vault={vault} user={user} />
    if (tab === 'links') return <Links key={vault.id} vault={vault} />
    return <Files key={vault.id} vault={vault} here={here} user={user} />
  }
  return (
    <div class="shell">
      <Sidebar vaults={vaults} chosen={vault} tab={tab} user={user} />
      <main>
        {overview?.softwareTpms && (
          <p class="banner">
            <Icon name="warning" />
            <span>
              <strong>This network allows software TPMs.</strong> Its attestation proves nothing, so use it only for
              development.
            </span>
          </p>
        )}
        <Heading vault={vault} tab={tab} here={here} />
        {section()}
      </main>
      <UploadTray />
      <Dialogs />
      <Toasts />
    </div>
  )
}
