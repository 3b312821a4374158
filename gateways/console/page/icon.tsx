const sheet = 'M13.5 3H7a2 2 0 0 0-2 2v14a2 2 0 0 0 2 2h10a2 2 0 0 0 2-2V8.5zM13.5 3v5.5H19'
const ring = 'M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18z'
const folder = 'M3 7a2 2 0 0 1 2-2h4l2 2.5h8a2 2 0 0 1 2 2V17a2 2 0 0 1-2 2H5a2 2 0 0 1-2-2z'
const box = 'M6 4h12a2 2 0 0 1 2 2v12a2 2 0 0 1-2 2H6a2 2 0 0 1-2-2V6a2 2 0 0 1 2-2z'
const shield = 'M12 3 5 5.5V12c0 4 2.7 7.2 7 9 4.3-1.8 7-5 7-9V5.5z'
const circle = (x: number, y: number, r: number) =>
  `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`

const paths = {
  file: sheet,
  text: `${sheet}M9 13h6M9 16.5h4`,
  image: `${box}M4 17l5-5 4 4 2.5-2.5L20 18${circle(15, 8.5, 1)}`,
  media: `${box}M10 9v6l5-3z`,
  archive: 'M3.5 5h17v4h-17zM5 9v8a2 2 0 0 0 2 2h10a2 2 0 0 0 2-2V9M10 13h4',
  folder,
  newFolder: `${folder}M12 11v5M9.5 13.5h5`,
  uploadFolder: `${folder}M12 16v-5M9.7 13 12 10.7l2.3 2.3`,
  vault: `${box}${circle(12, 12, 3)}M12 7.5V9M12 15v1.5M7.5 12H9M15 12h1.5`,
  network: `${circle(12, 5.5, 2.5)}${circle(5.5, 18, 2.5)}${circle(18.5, 18, 2.5)}M10.8 7.8l-4.1 7.9M13.2 7.8l4.1 7.9M8 18h8`,
  members: `${circle(9, 8, 3.5)}M3 20c0-3.5 2.5-5.5 6-5.5s6 2 6 5.5M16 4.8a3.5 3.5 0 0 1 0 6.4M18 15c2 .8 3 2.5 3 5`,
  link: 'M9.5 14.5l5-5M11 6.5l1.5-1.5a4.6 4.6 0 0 1 6.5 6.5L17.5 13M13 17.5 11.5 19A4.6 4.6 0 0 1 5 12.5L6.5 11',
  upload: 'M12 15V4M7.5 8.5 12 4l4.5 4.5M4 15v3a2 2 0 0 0 2 2h12a2 2 0 0 0 2-2v-3',
  download: 'M12 4v11M7.5 10.5 12 15l4.5-4.5M4 15v3a2 2 0 0 0 2 2h12a2 2 0 0 0 2-2v-3',
  search: `${circle(11, 11, 6.5)}M16 16l4.5 4.5`,
  trash: 'M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13M10 11v5M14 11v5',
  restore: 'M4 5v5h5M4.5 10A8 8 0 1 1 5 15.5M12 8v4.5l3 1.5',
  close: 'M6 6l12 12M18 6 6 18',
  plus: 'M12 5v14M5 12h14',
  check: 'M5 12.5l4.5 4.5L19 7.5',
  copy: 'M9 9h11v11H9zM5.5 15H4V4h11v1.5',
  next: 'M9.5 6l6 6-6 6',
  previous: 'M14.5 6l-6 6 6 6',
  warning: 'M12 4 2.5 20h19zM12 10v4.5M12 17.3v.1',
  info: `${ring}M12 11v5M12 7.9V8`,
  safe: `${shield}M9 12l2.2 2.2L15 10`,
  storage: 'M3.5 13.5h17V19h-17zM3.5 13.5 6.5 5h11l3 8.5M7 16.25h.1M10 16.25h.1',
  keyserver: `${circle(8, 15.5, 4)}M11 12.5 19.5 4M16.5 7l3 3M14 9.5l2 2`,
  auditor: `M2.5 12C5 7.5 8 5.5 12 5.5s7 2 9.5 6.5c-2.5 4.5-5.5 6.5-9.5 6.5s-7-2-9.5-6.5z${circle(12, 12, 2.8)}`,
  device: 'M5 5.5h14V16H5zM2.5 19h19',
  repair: 'M19.5 10A8 8 0 0 0 5.5 7.5L4 9.5M4 5v4.5h4.5M4.5 14a8 8 0 0 0 14 2.5l1.5-2M20 19v-4.5h-4.5',
  signOut: 'M10 4H6a2 2 0 0 0-2 2v12a2 2 0 0 0 2 2h4M10 12h10M16 8l4 4-4 4',
}

export type IconName = keyof typeof paths

export function Icon({ name }: { name: IconName }) {
  return (
    <svg class={`icon icon-${name}`} viewBox="0 0 24 24" aria-hidden="true">
      <path d={paths[name]} />
    </svg>
  )
}

export function Logo() {
  return <img src={document.querySelector<HTMLLinkElement>('link[rel=icon]')?.href} width="28" height="28" alt="" />
}
