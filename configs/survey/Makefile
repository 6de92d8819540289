# A survey of one file a tile. Copy this file beside the tiles' folder, and run `make -j 16`.
# It needs GNU Make 4.2, and file names without spaces. Any setting can be given on the command line.

# In these patterns, % stands for a tile's name. A PSF without % serves all tiles; leave PSF empty
# if the tiles carry their own. COMPANIONS are the other files that the configuration names for a tile.
TILE = tiles/%.fits
PSF = psfs/%.fits
COMPANIONS =
CONFIG = $(wildcard survey.yaml)
OUT = out
SHAPEDECON = shapedecon

NAMES := $(sort $(patsubst $(TILE),%,$(wildcard $(subst %,*,$(TILE)))))
PARTS := $(NAMES:%=$(OUT)/parts/%.fits)
PLAN := $(OUT)/plan.yaml

ifeq ($(NAMES),)
$(error no file matches TILE = $(TILE))
endif

define NEWLINE


endef

# One bad tile does not stop the others.
MAKEFLAGS += --keep-going --no-builtin-rules

.PHONY: catalog retune FORCE
catalog: $(OUT)/catalog.fits

# A command that finds its output up to date leaves it alone, so each recipe ends with touch.
$(OUT)/catalog.fits: $(PARTS) $(OUT)/parts.txt
	$(SHAPEDECON) merge --plan $(PLAN) --list $(OUT)/parts.txt --output $@ --summary $(OUT)/summary.json
	@touch $@

$(PARTS): $(OUT)/parts/%.fits: $(TILE) $(PSF) $(COMPANIONS) $(PLAN) $(OUT)/software.txt
	$(SHAPEDECON) measure --plan $(PLAN) $< $(addprefix --psf ,$(subst %,$*,$(PSF))) --output $@ --workers 1 --quiet
	@touch $@

# The plan outlasts new and changed tiles, so that only those are measured.
$(PLAN): $(CONFIG) $(OUT)/config.txt
	$(file >$(OUT)/tiles.txt,$(foreach name,$(NAMES),$(abspath $(subst %,$(name),$(TILE) $(PSF)))$(NEWLINE)))
	$(SHAPEDECON) tune --list $(OUT)/tiles.txt $(addprefix --config ,$(CONFIG)) --skip-unreadable --output $@
	@touch $@

# Tune on today's tiles and measure them all again. It is needed after removing a tile.
retune:
	rm -f $(PLAN)
	$(MAKE) -f $(firstword $(MAKEFILE_LIST))

# $(call remember,FILE,TEXT) keeps TEXT in FILE, which is then as old as the last change of TEXT.
define remember
ifneq ($$(strip $$(file <$(1))),$(strip $(2)))
$(1): FORCE
endif
$(1): | $(OUT)
	$$(file >$$@,$(2))
endef

$(eval $(call remember,$(OUT)/parts.txt,$(NAMES:%=parts/%.fits)))
$(eval $(call remember,$(OUT)/software.txt,$(shell $(SHAPEDECON) --version)))
$(eval $(call remember,$(OUT)/config.txt,$(CONFIG) $(TILE) $(PSF)))

$(OUT):
	mkdir -p $@
