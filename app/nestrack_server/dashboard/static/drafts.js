// Models that were edited but not started. They last as long as the tab.

const KEY = "nestrack-drafts";
const MOST_KEPT = 8;

/** Each is `{ id, name, text }`, the newest last. */
export let drafts = JSON.parse(sessionStorage.getItem(KEY) ?? "[]");

function store(kept) {
  drafts = kept.slice(-MOST_KEPT);
  try {
    sessionStorage.setItem(KEY, JSON.stringify(drafts));
  } catch {
    // A model with large tables may not fit. It is then kept until the page is loaded again.
  }
}

/** Returns a draft that is not kept yet. `origin` says what it started from. */
export function newDraft(origin) {
  const number = Math.max(0, ...drafts.map((draft) => draft.number)) + 1;
  return { id: `draft ${number}`, number, name: `Draft ${number}${origin && `, from ${origin}`}` };
}

const without = (draft) => drafts.filter(({ id }) => id !== draft?.id);
export const keepDraft = (draft, text) => store([...without(draft), { ...draft, text }]);
export const dropDraft = (draft) => store(without(draft));
