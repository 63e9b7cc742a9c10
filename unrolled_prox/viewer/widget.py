"""The dock widget: a form, a preview that follows the view, and the whole in the background."""

import functools
from collections.abc import Callable
from typing import Any

import napari
from magicgui import widgets
from qtpy.QtCore import QTimer

from . import layers
from .form import PREVIEW, Form
from .request import Request
from .task import Task

_TICK_MS = 150


class RestoreWidget(widgets.Container):
    """Restores an image layer. One task runs at a time, and a timer brings back its news."""

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        self._viewer, self.form = viewer, Form(viewer)
        self.strength = widgets.FloatSlider(label="Strength", value=1, min=0.1, max=4, step=0.05)
        self.strength.tooltip = "Above 1 is smoother, below 1 sharper and noisier"
        self.preview = widgets.CheckBox(text="Preview the visible region")
        self.start = widgets.PushButton(text="Restore")
        self.cancel = widgets.PushButton(text="Cancel", enabled=False)
        self.bar = widgets.ProgressBar(min=0, max=1, value=0, label="Progress")
        self.status = widgets.Label(label=" ")
        self.log, self.command = widgets.TextEdit(label="Log"), widgets.TextEdit(label="Command")
        buttons = widgets.Container(widgets=[self.start, self.cancel], layout="horizontal")
        buttons.margins = (0, 0, 0, 0)
        controls = [self.strength, self.preview, buttons, self.bar, self.status]
        super().__init__(widgets=[*self.form.fields, *controls, self.log, self.command])
        self.log.read_only = self.command.read_only = True
        self.command.max_height = 90
        self.bar.native.setTextVisible(False)

        self._task: Task | None = None
        self._deliver: Callable[[Any], None] = lambda _: None
        self._is_whole = self._is_whole_wanted = False
        self._made: tuple[Any, Request] | None = None
        self._seen = self._previewed = ()
        self._timer = QTimer(self.native, interval=_TICK_MS)
        self._timer.timeout.connect(self._tick)
        self._timer.start()
        self.start.changed.connect(self._ask_for_whole)
        self.cancel.changed.connect(self._cancel)
        self.preview.changed.connect(self._end_preview)
        self.native.destroyed.connect(lambda: self._stop())
        self.form.fill_in()
        self.form.show_relevant()

    def _ask_for_whole(self) -> None:
        self.preview.value, self._is_whole_wanted = False, True
        self.start.enabled = False
        self._tick()

    def _cancel(self) -> None:
        self.preview.value = self._is_whole_wanted = False
        self._stop()

    def _stop(self) -> None:
        if self._task:
            self._task.is_cancelled = True

    def _end_preview(self) -> None:
        self._seen = self._previewed = ()
        if not self._is_whole:
            self._stop()
        if PREVIEW in self._viewer.layers:
            self._viewer.layers.remove(PREVIEW)

    def _tick(self) -> None:
        try:
            if self._task:
                self._watch(self._task)
            if self._is_whole_wanted and not self._task:
                self._is_whole_wanted = False
                self._restore_whole()
            elif self.preview.value and not self._is_whole:
                self._follow_view()
        except (ValueError, OSError) as error:
            self._fail(error)
        is_busy = self._task is not None
        self.start.enabled = not (self._is_whole or self._is_whole_wanted)
        self.cancel.enabled, self.bar.max = is_busy, int(not is_busy)  # To 0, it only shows motion.

    def _watch(self, task: Task) -> None:
        is_running = task.is_alive()
        if (text := "\n".join(task.lines)) != self.log.value:
            self.log.value = text
        if is_running:
            self.status.value = "cancelling" if task.is_cancelled else task.progress
            return
        self._task, self._is_whole = None, False
        if task.is_cancelled:
            self.status.value = "cancelled"
        elif task.error:
            self._fail(task.error)
        else:
            self.status.value, self.bar.max, self.bar.value = "done", 1, 1
            self._deliver(task.result)

    def _fail(self, error: Exception) -> None:
        self.status.value = "failed: see the log"
        lines = [each for each in self.log.value.splitlines() if not each.startswith("error: ")]
        self.log.value = "\n".join([f"error: {error}", *lines])

    def _request(self) -> Request:
        """Return the last request, with its PSFs, while the form stays as it is."""
        state = self.form.state()
        if self._made is None or self._made[0] != state:
            self._made = state, self.form.request()
        return self._made[1]

    def _run(self, request: Request, work: Callable[..., Any], deliver: Any) -> None:
        notes = [f"# First save the layer {name} under that name." for name in request.unsaved]
        self.command.value = "\n".join([*notes, request.command(self.strength.value)])
        self._task, self._deliver = Task(functools.partial(work, self.strength.value)), deliver
        self.bar.value = 0
        self._task.start()

    def _restore_whole(self) -> None:
        self._made = None  # A PSF's file may have changed since the preview.
        request, layer = self._request(), self.form.layer.value
        look = layers.look_of(layer) | {"name": f"{layer.name} restored"}

        def add(data: Any) -> None:
            layer.visible = False  # Channels are added up on the screen.
            self._viewer.add_image(data, **look)

        self._run(request, request.restored, add)
        self._is_whole = True

    def _follow_view(self) -> None:
        """Start a preview once the form and the view have stood still for a tick."""
        request, layer = self._request(), self.form.layer.value
        part = layers.visible_part(layer, self._viewer.dims, request.image)
        wanted: Any = (request, part, self.strength.value)
        is_still, self._seen = wanted == self._seen, wanted
        if wanted == self._previewed:
            return
        self._stop()
        if self._task or not is_still:
            self._previewed = ()
            return
        self._previewed = wanted
        look = layers.look_of(layer, tuple(start for start, _ in part))
        look |= {"name": PREVIEW, "blending": "translucent", "opacity": 1}

        def show(data: Any) -> None:
            if PREVIEW in self._viewer.layers:
                self._viewer.layers.remove(PREVIEW)
            selected = list(self._viewer.layers.selection)
            self._viewer.add_image(data, **look)
            self._viewer.layers.selection = selected

        self._run(request, functools.partial(request.preview, part), show)
